"""The latest readings, and whether they are young enough to be believed."""

import math

from advantics.control.settings import Timeouts
from advantics.protocol.labels import MonitorStatus
from advantics.protocol.messages import InsulationMonitorStatus
from powermodules.stage import (
    Capabilities,
    DeviceError,
    ErrorName,
    Insulation,
    Readings,
)

_NO_MODULES = Capabilities(0.0, 0.0, 0.0)
_RELAYED_MAX_AGE = 2.5  # s; the controller sends its monitor's reading once a second
_MEASURING = frozenset(
    {MonitorStatus.OK, MonitorStatus.PREWARNING, MonitorStatus.WARNING, MonitorStatus.ALARM}
)
_MONITOR_ERRORS: dict[MonitorStatus | int, ErrorName] = {
    MonitorStatus.NO_COMMUNICATION: ErrorName.COMMUNICATION_FAULT,
    MonitorStatus.DEVICE_ERROR: ErrorName.HARDWARE_FAULT,
}


class Measurements:
    def __init__(self, timeouts: Timeouts) -> None:
        self._timeouts = timeouts
        self._relayed: Insulation | None = None
        self.modules = _NO_MODULES
        self.readings = Readings()
        self.fresh = False
        self.voltage = 0.0  # the last good one
        self.current = 0.0
        self.temperature = -math.inf  # the hotter of modules and enclosure
        self.insulation: Insulation | None = None  # None: the controller supervises it unseen
        self.resistance: float | None = None  # None unless fresh

    def relay(self, status: InsulationMonitorStatus, now: float) -> None:
        """Take the reading of a monitor that the controller polls itself."""
        last = self._relayed or Insulation()
        resistance, measured_at = last.resistance, last.measured_at
        if status.device_status in _MEASURING and status.resistance != status.NO_MEASUREMENT:
            resistance, measured_at = status.resistance * 1000.0, now
        name = _MONITOR_ERRORS.get(status.device_status)
        errors = (DeviceError(name, "reported by the controller"),) if name else ()
        self._relayed = Insulation(resistance, measured_at, errors, _RELAYED_MAX_AGE)

    def update(
        self, now: float, readings: Readings, modules: Capabilities, insulation: Insulation | None
    ) -> None:
        if modules is not self.modules:
            _check(modules)
            self.modules = modules
        self.readings = readings
        self.fresh = now - readings.measured_at <= max(
            self._timeouts.readings, readings.max_age
        ) and math.isfinite(readings.voltage + readings.current)
        if self.fresh:
            self.voltage, self.current = readings.voltage, readings.current
        self.temperature = -math.inf
        for temperature in (readings.temperature, readings.enclosure_temperature):
            if temperature is not None and temperature > self.temperature:
                self.temperature = temperature

        insulation = self.insulation = insulation or self._relayed
        self.resistance = None
        if insulation is not None and insulation.resistance is not None:
            max_age = max(self._timeouts.insulation, insulation.max_age)
            if now - insulation.measured_at <= max_age and insulation.resistance >= 0.0:
                self.resistance = insulation.resistance


def _check(modules: Capabilities) -> None:
    # NaN would slip through min() and lift a limit.
    for name in modules.__struct_fields__:
        if not getattr(modules, name) >= 0.0:
            raise ValueError(f"the power stage's {name} is {getattr(modules, name)}")
