"""Compares what is measured with what is allowed, and reports the faults."""

import math
from collections import deque

from advantics.control.faults import Fault, FaultLatch
from advantics.control.measurements import Measurements
from advantics.control.sequence import POWER_FUNCTIONS, Sequence
from advantics.control.settings import Settings
from advantics.protocol.labels import PowerFunction
from powermodules.stage import DeviceError, ErrorName, Setpoint

_VEHICLE_OVER_VOLTAGE_TIME = 0.4  # IEC 61851-23, CC.6.2
_CHARGER_VOLTAGE_MARGIN = 10.0  # the measuring accuracy that the same standard allows
_OHMS_PER_VOLT = 100.0
_LOWERED_VOLTAGE = 20.0
_CURRENT_MARGIN_SHARE = 0.05
_CURRENT_TRIP_TIME = 0.2  # rides through the inrush when the vehicle's contactors close
_DERATING_AT_TRIP = 0.25


class _Timer:
    """How long a condition has held without a break."""

    def __init__(self, duration: float) -> None:
        self._duration = duration
        self.deadline = math.inf

    def expired(self, condition: bool, now: float) -> bool:
        self.deadline = min(self.deadline, now + self._duration) if condition else math.inf
        return now >= self.deadline


class _RecentSetpoints:
    """The currents that the modules may still be following."""

    def __init__(self) -> None:
        self._present = 0.0
        self._past: deque[tuple[float, float]] = deque(maxlen=4096)  # (replaced at, current)

    def record(self, current: float, now: float) -> None:
        if current != self._present:
            self._past.append((now, self._present))
            self._present = current

    def span(self, since: float) -> tuple[float, float]:
        """The lowest and the highest current set since then. Zero always lies between."""
        while self._past and self._past[0][0] < since:
            self._past.popleft()
        currents = [0.0, self._present, *(current for _, current in self._past)]
        return min(currents), max(currents)


class Interlocks:
    def __init__(
        self,
        settings: Settings,
        sequence: Sequence,
        measured: Measurements,
        faults: FaultLatch,
        supervise_current: bool,
    ) -> None:
        self._settings = settings
        self._sequence = sequence
        self._measured = measured
        self._faults = faults
        self._supervise_current = supervise_current
        self._recent = _RecentSetpoints()
        self._vehicle_voltage = _Timer(_VEHICLE_OVER_VOLTAGE_TIME)
        self._wrong_current = _Timer(_CURRENT_TRIP_TIME)
        self._waking = _Timer(settings.timeouts.wake_up)
        self._bleeding = _Timer(settings.timeouts.bleed)
        self._test_voltage_left = False
        self._now = 0.0
        self.derating = 1.0  # the share of its current that temperature leaves the charger
        self.deadline = math.inf

    def check(self, now: float, standing: Setpoint, lowering: bool) -> None:
        """`standing` is the setpoint of the last cycle, under which the readings were taken."""
        self._now = now
        measured, sequence = self._measured, self._sequence
        charge = sequence.charge
        active = charge is not None and charge.is_open and not charge.finished
        enabled = charge is not None and charge.enabled and active
        function = sequence.request.power_function if enabled else PowerFunction.OFF
        if self._faults.tripped:
            function = PowerFunction.OFF

        if measured.readings.errors:
            self._check_errors(Fault.MODULE_FAULT, measured.readings.errors)
        if enabled and not measured.fresh:
            self._report(Fault.READINGS_STALE, _age("voltage", measured.readings.measured_at, now))
        if self._waking.expired(active and not enabled and not measured.readings.ready, now):
            waited = self._settings.timeouts.wake_up
            self._report(Fault.WAKE_UP_TIMEOUT, f"the modules are not ready after {waited:g} s")
        if self._bleeding.expired(lowering and measured.voltage > _LOWERED_VOLTAGE, now):
            detail = f"{measured.voltage:.0f} V left after {self._settings.timeouts.bleed:g} s"
            self._report(Fault.BLEED_TIMEOUT, detail)
        self._check_voltage(function)
        self._check_current(standing)
        self._check_insulation(function)
        self._check_temperature()
        self.deadline = self._vehicle_voltage.deadline

    def record(self, setpoint: Setpoint, now: float) -> None:
        self._recent.record(setpoint.current, now)

    def _report(self, fault: Fault, detail: str) -> None:
        self._faults.report(fault, detail, self._now, self._sequence.charge)

    def _check_errors(self, fault: Fault, errors: tuple[DeviceError, ...]) -> None:
        warnings = [str(e) for e in errors if e.name is ErrorName.VENDOR_WARNING]
        failures = [str(e) for e in errors if e.name is not ErrorName.VENDOR_WARNING]
        if warnings:
            self._report(Fault.DEVICE_WARNING, "; ".join(warnings))
        if failures:
            self._report(fault, "; ".join(failures))

    def _check_voltage(self, function: PowerFunction | int) -> None:
        measured = self._measured
        voltage = measured.voltage if measured.fresh else 0.0
        limit = min(self._settings.limits.max_voltage, measured.modules.max_voltage or math.inf)
        if voltage > limit + _CHARGER_VOLTAGE_MARGIN:
            detail = f"{voltage:.1f} V against the charger's {limit:g} V"
            self._report(Fault.CHARGER_OVER_VOLTAGE, detail)

        limit = self._sequence.vehicle.max_voltage or math.inf
        over = voltage > limit + self._settings.protection.voltage_margin
        # A controller may skip the lowering, so precharge can begin at the test voltage.
        if function is PowerFunction.INSULATION_TEST:
            self._test_voltage_left = True
        elif not over or function is PowerFunction.POWER_TRANSFER:
            self._test_voltage_left = False
        over = over and function in POWER_FUNCTIONS and not self._test_voltage_left
        if self._vehicle_voltage.expired(over, self._now):
            detail = f"{voltage:.1f} V against the vehicle's {limit:g} V for 400 ms"
            self._report(Fault.VEHICLE_OVER_VOLTAGE, detail)

    def _check_current(self, standing: Setpoint) -> None:
        measured = self._measured
        current = measured.current if measured.fresh and self._supervise_current else 0.0
        margin = self._settings.protection.current_margin
        allowed = standing.current
        if abs(current - allowed) <= margin or abs(current) <= margin:
            wrong = False  # the usual case, which needs no history
        else:
            since = measured.readings.measured_at - self._settings.timeouts.current_settling
            low, high = self._recent.span(since)
            allowed = high if current > 0.0 else low
            wrong = abs(current) > abs(allowed) + max(margin, abs(allowed) * _CURRENT_MARGIN_SHARE)
        if not self._wrong_current.expired(wrong, self._now):
            return
        if allowed or (standing.enabled and not standing.current):
            self._report(Fault.OVER_CURRENT, f"{current:.1f} A against {allowed:g} A set")
        elif standing.enabled:
            self._report(
                Fault.REVERSE_CURRENT, f"{current:.1f} A against {standing.current:g} A set"
            )
        else:
            self._report(Fault.CURRENT_WHILE_OFF, f"{current:.1f} A with the modules told off")

    def _check_insulation(self, function: PowerFunction | int) -> None:
        measured = self._measured
        insulation, resistance = measured.insulation, measured.resistance
        if insulation is None:
            return
        if insulation.errors:
            self._check_errors(Fault.INSULATION_MONITOR_FAULT, insulation.errors)
        if function not in POWER_FUNCTIONS:
            return
        if resistance is None:
            # During the test the monitor may still be settling; the controller sees 0 and waits.
            if function is not PowerFunction.INSULATION_TEST:
                detail = _age("insulation", insulation.measured_at, self._now)
                self._report(Fault.INSULATION_STALE, detail)
        elif resistance < _OHMS_PER_VOLT * measured.voltage:
            detail = f"{resistance / 1000:.0f} kOhm at {measured.voltage:.0f} V, under 100 Ohm/V"
            self._report(Fault.INSULATION_LOW, detail)

    def _check_temperature(self) -> None:
        protection, temperature = self._settings.protection, self._measured.temperature
        start, trip = protection.derate_temperature, protection.trip_temperature
        if temperature <= start:
            self.derating = 1.0
            return
        heat = min((temperature - start) / (trip - start), 1.0)
        self.derating = 1.0 - heat * (1.0 - _DERATING_AT_TRIP)
        # Once tripped, it must cool to where derating begins.
        if temperature >= trip or Fault.OVER_TEMPERATURE in self._faults.active:
            self._report(Fault.OVER_TEMPERATURE, f"{temperature:.0f} C; the limit is {trip:g} C")
        else:
            self._report(Fault.TEMPERATURE_DERATING, f"{temperature:.0f} C, above {start:g} C")


def _age(what: str, measured_at: float, now: float) -> str:
    if not math.isfinite(measured_at):
        return f"no {what} reading"
    return f"no usable {what} reading; the last is {now - measured_at:.1f} s old"
