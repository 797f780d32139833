"""The command line in real processes. Tests wait for conditions, never for a fixed time."""

import json
import os
import subprocess
import sys
import threading
import time

ADVANTICS = [sys.executable, "-m", "advantics"]
# For a busy test machine. The real timeouts are tested in virtual time.
PATIENT_PISTOL = "[pistol.timeouts]\ncontroller = 3\nreadings = 5\ninsulation = 5\n"
PATIENT_CONTROLLER = "[controller]\nstatus_timeout = 5\npatience = 3\nramp = 0\n"


def eventually(condition, timeout=60):
    give_up = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < give_up, "the condition never came"
        time.sleep(0.02)
    return result


class Running:
    """`advantics ARGUMENTS --format jsonl`, with its records and diagnostics as they come."""

    def __init__(self, directory, *arguments, env=()):
        self.process = subprocess.Popen(
            [*ADVANTICS, *map(str, arguments), "--format", "jsonl"],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            env=os.environ | {"ADVANTICS_SOCKET": str(directory / "s")} | dict(env),
        )
        self.records, self.diagnostics = [], []
        self._readers = [
            threading.Thread(target=self._read, args=pair, daemon=True)
            for pair in (
                (self.process.stdout, lambda line: self.records.append(json.loads(line))),
                (self.process.stderr, self.diagnostics.append),
            )
        ]
        for reader in self._readers:
            reader.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.wait()

    def _read(self, stream, keep):
        with stream:
            for line in stream:
                keep(line)

    def wait(self):
        code = self.process.wait(120)
        for reader in self._readers:
            reader.join(30)
        return code

    def find(self, **wanted):
        return [record for record in self.records[:] if wanted.items() <= record.items()]

    def said(self, text):
        return any(text in line for line in self.diagnostics[:])
