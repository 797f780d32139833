"""Checks of a builder's board and set-up. None of them transmits."""

import json
import subprocess
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from enum import StrEnum
from typing import Any, NamedTuple

import can

from advantics.protocol import identifiers as ids
from advantics.protocol import messages as m
from advantics.protocol.codec import decode, encode
from advantics.protocol.labels import PowerFunction, State
from advantics.protocol.layout import MalformedFrame
from advantics.runtime.buses import BusError, explain, open_bus, to_frame, to_message
from advantics.runtime.config import BusConfig
from advantics.runtime.driver import Driver
from advantics.runtime.timing import BUDGET
from powermodules.simulated.stage import SimulatedStage
from powermodules.stage import Setpoint

CONTROLLER_BITRATE = 500_000
_LONGEST_QUEUE = 32
_LATENCY_SAMPLES = 200


class Verdict(StrEnum):
    OK = "ok"
    ADVICE = "advice"
    PROBLEM = "problem"


class Finding(NamedTuple):
    verdict: Verdict
    subject: str
    detail: str


def link_details(channel: str) -> dict[str, Any] | None:
    """What `ip` knows of an interface; None if it cannot say."""
    command = ["ip", "-json", "-details", "link", "show", "dev", channel]
    with suppress(OSError, subprocess.SubprocessError, ValueError, IndexError):
        details: dict[str, Any] = json.loads(
            subprocess.run(command, capture_output=True, check=True, timeout=10).stdout
        )[0]
        return details
    return None


def judge_link(name: str, link: dict[str, Any] | None, bitrate: int | None) -> Iterator[Finding]:
    """`bitrate` is the one that this bus must have, if it is known."""
    if link is None:
        yield Finding(Verdict.ADVICE, name, "its state and bit rate are unknown; install iproute2")
        return
    info = link.get("linkinfo", {})
    data = info.get("info_data", {})
    state, rate = data.get("state", "up"), data.get("bittiming", {}).get("bitrate")
    if "UP" not in link.get("flags", ()):
        cure = f"sudo ip link set {name} up type can bitrate {bitrate or 125_000} restart-ms 100"
        yield Finding(Verdict.PROBLEM, name, f"is down; bring it up, as in `{cure}`")
        return
    if state not in ("up", "ERROR-ACTIVE"):
        yield Finding(Verdict.PROBLEM, name, f"is {state}; check wiring, termination and bit rate")
    if rate is None:
        yield Finding(Verdict.OK, name, f"is up ({info.get('info_kind', 'serial')}: no bit rate)")
        return
    if bitrate in (None, rate):
        yield Finding(Verdict.OK, name, f"is up at {rate} bit/s")
    else:
        yield Finding(Verdict.PROBLEM, name, f"runs at {rate} bit/s, but must have {bitrate}")
    if not data.get("restart_ms"):
        detail = "has no restart-ms, so one bus-off is for ever; set restart-ms 100"
        yield Finding(Verdict.PROBLEM, name, detail)
    if link.get("txqlen", 0) > _LONGEST_QUEUE:
        detail = (
            f"queues {link['txqlen']} frames, which go out late after a fault; set txqueuelen 10"
        )
        yield Finding(Verdict.ADVICE, name, detail)


def listen(config: BusConfig, seconds: float) -> list[can.Message]:
    """Raises BusError."""
    heard = []
    try:
        with open_bus(config) as bus:
            end = time.monotonic() + seconds
            while (left := end - time.monotonic()) > 0:
                if (message := bus.recv(left)) is not None:
                    heard.append(message)
    except (can.CanError, OSError) as error:
        raise explain(config, error) from error
    return heard


def judge_traffic(heard: list[can.Message], ours: list[int]) -> Iterator[Finding]:
    if errors := sum(message.is_error_frame for message in heard):
        detail = f"{errors} error frames; check wiring, termination and bit rate"
        yield Finding(Verdict.PROBLEM, "bus", detail)
    pistols: dict[int, dict[type, m.Message]] = defaultdict(dict)
    legacy = False
    for frame in filter(None, map(to_frame, heard)):
        legacy |= frame.id & ids.BASE_MASK == ids.LEGACY_STATUS
        with suppress(MalformedFrame):
            if message := decode(*frame):
                pistols[ids.pistol_of(frame.id)][type(message)] = message
    alive = sorted(index for index, seen in pistols.items() if m.ControllerStatus in seen)
    for index in sorted({*alive, *ours}):
        subject, seen = f"pistol {index}", pistols[index]
        status = seen.get(m.ControllerStatus)
        if not isinstance(status, m.ControllerStatus):
            yield Finding(Verdict.PROBLEM, subject, _why_unheard(alive, legacy, len(heard)))
        elif index not in ours:
            yield Finding(Verdict.ADVICE, subject, "is on the bus, but is not configured here")
        else:
            yield Finding(Verdict.OK, subject, f"is in state {status.state}, {_version(seen)}")
        if index in ours and m.PowerModulesStatus in seen:
            detail = "is already being served; stop that program before starting another"
            yield Finding(Verdict.ADVICE, subject, detail)


def _why_unheard(alive: list[int], legacy: bool, frames: int) -> str:
    if alive:
        return f"is not heard; the controller has pistol {', '.join(map(str, alive))}"
    if legacy:
        return ids.LEGACY_ADVICE
    if frames:
        return f"is not heard among {frames} other frames; is this the controller's bus?"
    return "is not heard, nor is anything else; the controller takes 15 s to boot"


def _version(seen: dict[type, m.Message]) -> str:
    release = seen.get(m.ControllerVersion)
    if isinstance(release, m.ControllerVersion):
        return f"interface v3.7, release {release.major}.{release.minor}.{release.patch}"
    return "interface v3.7" if m.DiagnosticStatus in seen else "interface v3.1 to v3.6"


class _Stopwatch(SimulatedStage):
    """Notes when each new voltage reaches the power stage."""

    def __init__(self) -> None:
        super().__init__(wake_time=0.0)
        self.reached: dict[float, float] = {}

    def apply(self, setpoint: Setpoint, now: float) -> None:
        self.reached.setdefault(setpoint.voltage, time.monotonic())
        super().apply(setpoint, now)


def measure_latency() -> list[float]:
    """Seconds from a request to the power stage, through the real loop on a bus in memory."""
    stage, asked = _Stopwatch(), {}
    with can.Bus("doctor", "virtual") as ours, can.Bus("doctor", "virtual") as controller:
        driver = Driver(ours)
        driver.add_pistol(
            1, stage, None, timeouts={"controller": 60}, limits={"voltage_ramp": 10_000}
        )
        loop = threading.Thread(target=driver.run, daemon=True)
        loop.start()

        def request(voltage: float) -> None:
            frame = encode(m.DCPowerControl(PowerFunction.INSULATION_TEST, voltage), 1)
            asked[voltage] = time.monotonic()
            controller.send(to_message(frame))

        controller.send(to_message(encode(m.ControllerStatus(State.CONNECTED_WITH_FULL_INFO), 1)))
        request(900.0)
        give_up = time.monotonic() + 30.0
        while 900.0 not in stage.reached and time.monotonic() < give_up:
            time.sleep(0.05)
        asked.clear()
        stage.reached.clear()
        for step in range(1, _LATENCY_SAMPLES + 1):
            request(900.0 - step)  # cuts, which no ramp delays
            time.sleep(0.01)
        driver.stop()
        loop.join()
    # A request that the next one overtook was answered by that one's setpoint.
    ended = time.monotonic()
    return [
        min((t for reached, t in stage.reached.items() if reached <= voltage), default=ended) - at
        for voltage, at in asked.items()
    ]


def judge_latency(samples: list[float]) -> Finding:
    samples = sorted(samples)
    median, worst = samples[len(samples) // 2], samples[-1]
    detail = f"median {median * 1000:.2f} ms, worst {worst * 1000:.2f} ms, of the 25 ms budget"
    if worst <= BUDGET / 5:
        return Finding(Verdict.OK, "latency", detail)
    verdict = Verdict.ADVICE if worst <= BUDGET else Verdict.PROBLEM
    return Finding(
        verdict, "latency", f"{detail}; lighten the board's load, or set realtime_priority"
    )


def examine_bus(
    config: BusConfig, ours: list[int] | None, bitrate: int | None, seconds: float
) -> list[Finding]:
    """`ours` are the pistols expected on this bus; None for a bus with modules only."""
    name = str(config.channel)
    link = link_details(name) if config.interface == "socketcan" else None
    try:
        heard = listen(config, 0.0 if ours is None else seconds)
    except BusError as error:
        return [Finding(Verdict.PROBLEM, name, str(error))]
    findings = [Finding(Verdict.OK, name, f"opens as {config.name}")]
    if config.interface == "socketcan":
        findings = list(judge_link(name, link, bitrate))
    return findings if ours is None else [*findings, *judge_traffic(heard, ours)]
