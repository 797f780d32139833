"""Programs in the background, whose output the tests read as it grows."""

import json
import multiprocessing
import os
import sys
import time

import pytest

# Imported here, so that each fork has them ready.
import advantics.cli.run
import advantics.cli.simulate

PATIENCE = 120.0


def wait_for(what, condition):
    """Return the first true value of `condition`."""
    give_up = time.monotonic() + PATIENCE
    while not (value := condition()):
        if time.monotonic() > give_up:
            pytest.fail(f"waited {PATIENCE:g} s for {what}")
        time.sleep(0.1)
    return value


class Process:
    """The program "advantics" is forked from this one, which saves seconds in a virtual machine."""

    def __init__(self, command, folder, parse=json.loads):
        self.command = [str(word) for word in command]
        folder.mkdir()
        self.stdout, self.stderr = folder / "stdout", folder / "stderr"
        self.stdout.touch()
        self.stderr.touch()
        self._parse, self._parsed, self._offset = parse, [], 0
        self._process = multiprocessing.get_context("fork").Process(target=self._become)
        self._process.start()

    def _become(self):
        for descriptor, path in ((1, self.stdout), (2, self.stderr)):
            os.dup2(os.open(path, os.O_WRONLY), descriptor)
        sys.stdout, sys.stderr = sys.__stdout__, sys.__stderr__
        if self.command[0] == "advantics":
            advantics.cli.main(self.command[1:], "advantics")
        os.execvp(self.command[0], self.command)

    @property
    def pid(self):
        return self._process.pid

    @property
    def running(self):
        return self._process.is_alive()

    def output(self):
        """Every whole line so far, parsed."""
        if self.stdout.stat().st_size > self._offset:
            with self.stdout.open("rb") as file:
                file.seek(self._offset)
                whole, newline, _ = file.read().rpartition(b"\n")
            self._offset += len(whole + newline)
            self._parsed += map(self._parse, whole.decode().splitlines())
        return self._parsed

    def records(self, after=0.0, **wanted):
        found = (record for record in self.output() if wanted.items() <= record.items())
        return [record for record in found if not after or record["t"] >= after]

    def wait_for(self, what, condition):
        """As the function, but it gives up as soon as this process has ended."""

        def met():
            running, value = self.running, condition()
            assert value or running, f"{self.command[:2]} ended before {what}"
            return value

        return wait_for(what, met)

    def expect(self, after=0.0, **wanted):
        """Wait for such a record, and return the first."""
        return self.wait_for(wanted, lambda: self.records(after, **wanted))[0]

    def expect_notice(self, text):
        self.wait_for(repr(text), lambda: text in self.stderr.read_text())

    def end(self, signal=None):
        """Return the exit code."""
        if signal is not None and self.running:
            os.kill(self.pid, signal)
        wait_for(f"{self.command[:2]} to end", lambda: not self.running)
        return self._process.exitcode

    def story(self):
        lines = self.stdout.read_text().splitlines()
        lines = [line[:250] for line in lines if '"type":"session"' not in line]
        return "\n".join([f"$ {' '.join(self.command)}", *lines[-40:], self.stderr.read_text()])
