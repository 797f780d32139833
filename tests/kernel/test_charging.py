"""Whole charges over SocketCAN, with can-utils on the other side."""

import signal
import sys
from itertools import pairwise
from pathlib import Path

import pytest

from advantics.protocol.identifiers import PISTOL_MASK, from_controller, pistol_prefix
from tests.kernel.bench import (
    CONTROLLER_STATUS,
    CURRENT,
    OUR_STATUS,
    assert_clean_charge,
    assert_tripped,
    charged,
    events,
    faults,
    parse_candump,
    receivers,
    system,
)

pytestmark = pytest.mark.socketcan

INSTALLED = Path(sys.executable).with_name("advantics")


def longest_gap(bus, can_id):
    return max(later.t - earlier.t for earlier, later in pairwise(bus.frames(can_id)))


def test_a_charge_recorded_by_candump_replays_to_the_same_energy(bench, bus):
    candump = bench.candump(bus.name)
    driver = bench.driver(bus, program=INSTALLED)
    assert_clean_charge(driver, bench.controller(bus, stay=3, program=INSTALLED))
    candump.end(signal.SIGTERM)
    assert driver.end(signal.SIGTERM) == 0

    log = (candump.stdout, "--format", "jsonl")
    replay = bench.start("advantics", "replay", *log, "--config", bench.config)
    assert replay.end() == 0
    assert faults(replay) == []
    assert events(replay) == events(driver)
    assert charged(replay) == pytest.approx(charged(driver), rel=0.02)

    check = bench.start("advantics", "check", *log)
    status = check.end()
    errors = {finding["name"] for finding in check.records(severity="error")}
    assert status == (1 if errors else 0)
    # If the host has held up a heartbeat, `check` is right to say so.
    if longest_gap(bus, CONTROLLER_STATUS) > 0.25:
        errors.discard("controller_silent")
    if longest_gap(bus, OUR_STATUS) > 0.5:
        errors.discard("customer_silent")
    assert errors == set()
    (session,) = check.records(type="session")
    assert session["ending"] == "clean stop"
    assert session["charged"] == pytest.approx(charged(driver), rel=0.02)


def test_canplayer_charges_with_the_controller_of_an_outside_log(bench, bus, shared):
    lines = (shared / "logs" / "target.log").read_text().splitlines(keepends=True)
    log = bench.folder / "controller.log"
    log.write_text("".join(line for line in lines if from_controller(parse_candump(line).id)))
    driver = bench.driver(bus)
    assert bench.start("canplayer", "-I", log, "-g", 20, f"{bus.name}=can0").end() == 0

    driver.wait_for("the end of the session", lambda: "SessionFinished" in events(driver))
    assert faults(driver) == []
    setpoints = driver.records(type="setpoint")
    assert {(500, 1), (380, 2), (420, 30)} <= {(s["voltage"], s["current"]) for s in setpoints}
    assert not setpoints[-1]["enabled"]
    assert max(status.present_current for status in bus.statuses()) == 30
    # The recorded charger, which ramps more slowly, delivered 8.951 Wh.
    assert charged(driver) == pytest.approx(30 * 380 * 4.4 / 3600, rel=0.15)


def test_the_whole_log_brings_a_second_sender_and_gets_no_power(bench, bus, shared):
    driver = bench.driver(bus)
    bench.start("canplayer", "-I", shared / "logs" / "target.log", "-g", 20, f"{bus.name}=can0")
    driver.expect(type="fault", name="SecondSender", active=True)
    bus.wait_for_heartbeats(60, after=0.0)  # well into the insulation test
    assert driver.running
    assert driver.records(type="setpoint", enabled=True) == []


def test_kernel_filters_keep_noise_out_and_a_charge_runs_through_it(bench, bus):
    def noise():
        return sum(frame.id & PISTOL_MASK != pistol_prefix(1) for frame in bus.frames())

    driver = bench.driver(bus)
    standard = ("cangen", bus.name)
    extended = (*standard, "-e", "-I", "i")  # counting up: a random one could be the pistol's
    for command in (standard, extended):
        system(*command, "-g", "2", "-n", "300")
    passed = receivers(bus.name)  # the driver's is the only socket on this interface
    driver.wait_for("the noise to be recorded", lambda: noise() == 600)
    assert passed
    assert sum(passed) <= len(bus.frames()) - 600 + 10  # its own frames, a few not yet recorded

    generators = [bench.start(*command, "-g", 20) for command in (standard, extended)]
    assert_clean_charge(driver, bench.controller(bus, stay=2))
    assert all(generator.running for generator in generators)
    assert noise() > 1000


def test_one_pistol_charges_on_while_the_other_fails(bench, bus):
    driver = bench.driver(bus, pistols=(1, 2))
    event = 'expect = ["EmergencyStop"]\nevent = [{ do = "emergency_stop", after = 2 }]'
    failing = bench.controller(bus, stay=5, pistol=2, extra=event)
    sound = bench.controller(bus, stay=5)

    fault = assert_tripped(driver, "EmergencyStop")
    assert fault["pistol"] == 2
    assert_clean_charge(driver, sound)
    assert failing.end() == 0
    assert [status.present_current for status in bus.statuses(fault["t"])[:5]] == [CURRENT] * 5


def test_infypower_modules_charge_across_two_buses(bench, bus):
    module_bus = bench.bus()
    controller = bench.controller(bus, stay=3, module_bus=module_bus)
    driver = bench.driver(bus, module_bus=module_bus)
    assert_clean_charge(driver, controller)

    assert max(status.present_current for status in bus.statuses()) == pytest.approx(CURRENT, abs=1)
    assert {frame.id & PISTOL_MASK for frame in bus.frames()} == {pistol_prefix(1)}
    assert {frame.id >> 24 for frame in module_bus.frames()} == {0x02}  # InfyPower's device number
