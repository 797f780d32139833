"""The bus fails under a charge: power is cut, and the next vehicle charges without a restart."""

import time

import pytest

from tests.kernel.bench import (
    FOR_EVER,
    assert_only_the_next_vehicle_charges,
    assert_tripped,
    faults,
    system,
)

pytestmark = pytest.mark.socketcan


def charge(bench, bus):
    controller = bench.controller(bus, FOR_EVER, vehicles=2)
    bus.wait_for_current()
    return controller


def assert_recovers(driver, controller, bus, fault):
    assert_only_the_next_vehicle_charges(driver, controller, bus, fault)
    assert not bus.statuses(fault["t"])[0].system_enable  # nothing old was kept to be sent later


def test_link_down_and_up(bench, bus):
    driver = bench.driver(bus)
    controller = charge(bench, bus)
    system("ip", "link", "set", bus.name, "down")
    fault = assert_tripped(driver, "BusFault")
    assert f"{bus.name} is down" in fault["detail"]
    driver.expect(type="fault", name="ControllerSilent")  # by now it has tried to reopen, in vain
    system("ip", "link", "set", bus.name, "up")
    assert_recovers(driver, controller, bus, fault)


def test_an_interface_that_comes_late_and_is_then_replugged(bench):
    bus = bench.bus(plugged=False)
    driver = bench.driver(bus)
    driver.expect_notice(f"there is no interface {bus.name}")
    bus.plug()
    driver.expect(type="fault", name="BusFault", active=False)
    controller = charge(bench, bus)

    unplugged_at = time.time()
    bus.unplug()
    fault = assert_tripped(driver, "BusFault", unplugged_at)
    driver.expect(type="fault", name="ControllerSilent")
    bus.plug()  # the same name, but another index in the kernel
    assert_recovers(driver, controller, bus, fault)


def test_an_error_frame_is_reported_and_bus_off_stops_the_charge(bench, bus):
    driver = bench.driver(bus)
    controller = charge(bench, bus)
    system("cansend", bus.name, "20000004#0004000000000000")  # CAN_ERR_CRTL, receive warning
    driver.expect_notice("error frame")
    bus.wait_for_heartbeats(5, after=time.time())
    assert faults(driver) == []

    system("cansend", bus.name, "20000040#0000000000000000")  # CAN_ERR_BUSOFF
    fault = assert_tripped(driver, "BusFault")
    assert "bus-off" in fault["detail"]
    assert_recovers(driver, controller, bus, fault)


def test_a_full_transmit_queue(bench, bus):
    driver = bench.driver(bus)
    controller = charge(bench, bus)
    # Every write now fails with ENOBUFS, as when no other node acknowledges.
    system("tc", "qdisc", "add", "dev", bus.name, "root", "pfifo", "limit", "0")
    fault = assert_tripped(driver, "BusFault")
    assert "takes no frames" in fault["detail"]
    system("tc", "qdisc", "delete", "dev", bus.name, "root")
    assert_recovers(driver, controller, bus, fault)
