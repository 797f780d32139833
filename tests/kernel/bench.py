"""A test bench of vcan buses, with `candump` as the witness of what was on them."""

import os
import signal
import subprocess
from itertools import count
from pathlib import Path
from typing import NamedTuple

from advantics.protocol.codec import decode
from advantics.protocol.identifiers import from_controller
from tests.kernel.processes import Process, wait_for

CURRENT = 30.0
CONTROLLER_TIMEOUT = 1.0
FOR_EVER = 3600
CONTROLLER_STATUS, OUR_STATUS = 0x0106B000, 0x01063000  # of pistol 1

_SERIAL = count()


class Seen(NamedTuple):
    t: float
    channel: str
    id: int
    data: bytes


def parse_candump(line):
    stamp, channel, frame = line.split()[:3]
    can_id, data = frame.split("#")
    return Seen(float(stamp.strip("()")), channel, int(can_id, 16), bytes.fromhex(data))


def system(*command):
    subprocess.run(command, check=True, stdin=subprocess.DEVNULL)


class Bus:
    def __init__(self, witness):
        # No real interface has such a name, even if the tests are run outside tools.vm.
        self.name = f"vt{os.getpid()}n{next(_SERIAL)}"
        self.exists = False
        self._witness = witness

    def plug(self):
        system("ip", "link", "add", self.name, "up", "type", "vcan")
        self.exists = True

    def unplug(self):
        system("ip", "link", "delete", self.name)
        self.exists = False

    def frames(self, can_id=None, after=0.0):
        return [
            frame
            for frame in self._witness.output()
            if frame.t > after and frame.channel == self.name and can_id in (None, frame.id)
        ]

    def from_driver(self, after):
        return [frame for frame in self.frames(after=after) if not from_controller(frame.id)]

    def statuses(self, after=0.0):
        return [decode(frame.id, frame.data) for frame in self.frames(OUR_STATUS, after)]

    def wait_for_current(self):
        def flowing():
            recent = (f for f in reversed(self._witness.output()) if f.id == OUR_STATUS)
            last = next((frame for frame in recent if frame.channel == self.name), None)
            status = last and decode(last.id, last.data)
            return status and status.system_enable and abs(status.present_current - CURRENT) < 1

        wait_for(f"{CURRENT:g} A", flowing)

    def wait_for_heartbeats(self, number, after):
        """The controller's heartbeats also show that the witness is up to date."""
        wait_for("heartbeats", lambda: len(self.frames(CONTROLLER_STATUS, after)) >= number)


def receivers(device, lists=("all", "fil", "eff", "sff", "inv")):
    """How many frames the kernel has let through each filter that is set on `device`."""
    tables = (Path(f"/proc/net/can/rcvlist_{name}") for name in lists)
    rows = (line.split() for table in tables for line in table.read_text().splitlines())
    return [int(row[-2]) for row in rows if row[:1] == [device]]


class Bench:
    def __init__(self, folder):
        self.folder = folder
        self.config = folder / "charger.toml"
        self._processes = []
        self._buses = []
        self._witness = self.candump("any")

    def start(self, *command, **options):
        folder = self.folder / f"process{len(self._processes)}"
        self._processes.append(Process(command, folder, **options))
        return self._processes[-1]

    def candump(self, device):
        before = len(receivers(device, ["all"]))
        candump = self.start("candump", "-L", device, parse=parse_candump)
        candump.wait_for("its socket", lambda: len(receivers(device, ["all"])) > before)
        return candump

    def bus(self, plugged=True):
        self._buses.append(Bus(self._witness))
        if plugged:
            self._buses[-1].plug()
        return self._buses[-1]

    def driver(self, bus, pistols=(1,), module_bus=None, program="advantics"):
        """`advantics run`, on simulated hardware or with InfyPower modules on `module_bus`."""
        self.config.write_text(
            "".join(
                f"""
                [[pistol]]
                index = {index}
                [pistol.timeouts]
                controller = {CONTROLLER_TIMEOUT}
                readings = 5
                insulation = 5
                current_settling = 3
                {_hardware("pistol.", module_bus)}
                """
                for index in pistols
            )
        )
        driver = self.start(
            *(program, "run", "--config", self.config, "--channel", bus.name, "--format", "jsonl"),
            *("--socket", self.folder / "socket", "--state-dir", self.folder / "state"),
        )
        driver.expect(type="setpoint")
        return driver

    def controller(
        self, bus, stay, *, vehicles=1, pistol=1, module_bus=None, extra="", program="advantics"
    ):
        """`advantics simulate`. It is patient, so that the driver is the first to see a fault."""
        scenario = self.folder / f"scenario{pistol}.toml"
        scenario.write_text(
            f"""
            vehicles = {vehicles}
            gap = 0.5
            {extra}
            [vehicle]
            max_current = {CURRENT}
            stay = {stay}
            [controller]
            ramp = 0
            status_timeout = 60
            patience = 10
            {_hardware("", module_bus)}
            """
        )
        controller = self.start(
            *(program, "simulate", scenario, "--pistol", pistol, "--format", "jsonl"),
            *("--interface", "socketcan", "--channel", bus.name),
        )
        if module_bus is not None:
            controller.wait_for("its modules", lambda: receivers(module_bus.name, ["all"]))
        return controller

    def close(self):
        for process in reversed(self._processes):
            process.end(signal.SIGKILL)
            print(process.story())  # pytest shows it if the test failed
        for bus in self._buses:
            if bus.exists:
                bus.unplug()


def _hardware(prefix, module_bus):
    if module_bus is None:
        return f'[{prefix}modules]\ndriver = "simulated"'
    return f"""
        [{prefix}modules]
        driver = "infypower"
        addresses = [0, 1]
        bus = {{ interface = "socketcan", channel = "{module_bus.name}" }}
        [{prefix}insulation]
        driver = "controller"
        """


def faults(driver, **wanted):
    return [record["name"] for record in driver.records(type="fault", active=True, **wanted)]


def charged(process, pistol=1):
    """The last session's energy, in Wh."""
    changes = (record["attributes"] for record in process.records(type="session", pistol=pistol))
    return [c["sessionEnergyCharged"] for c in changes if "sessionEnergyCharged" in c][-1] / 1000


def assert_clean_charge(driver, controller, pistol=1):
    """Wait for the end. The vehicle and the driver must both be content, and agree."""
    assert controller.end() == 0
    driver.wait_for("the end of the session", lambda: "SessionFinished" in events(driver, pistol))
    assert faults(driver, pistol=pistol) == []
    (vehicle,) = controller.records(type="vehicle")
    assert vehicle["charged"] > 3
    # The vehicle samples ten times a second, so it is off by a few samples of 0.3 Wh.
    assert abs(charged(driver, pistol) - vehicle["charged"]) < 1 + 0.1 * vehicle["charged"]


def events(driver, pistol=1):
    return [record["event"]["event"] for record in driver.records(type="event", pistol=pistol)]


def assert_tripped(driver, name, after=0.0):
    """Wait for the fault. The cycle that saw it must have cut the power. Return its record."""
    fault = driver.expect(after, type="fault", name=name, active=True)
    off = driver.expect(fault["t"] - 0.001, type="setpoint", enabled=False)
    assert off["t"] < fault["t"] + 0.001
    return fault


def assert_only_the_next_vehicle_charges(driver, controller, bus, fault):
    assert controller.expect(type="vehicle", vehicle=1)["failure"] == "System_Enable was withdrawn"
    bus.wait_for_current()
    events_since = driver.records(fault["t"], type="event")
    plugged_in = next(r["t"] for r in events_since if r["event"]["event"] == "SessionStarted")
    assert driver.expect(fault["t"], type="setpoint", enabled=True)["t"] > plugged_in
    assert driver.records(plugged_in, type="fault", active=True) == []
