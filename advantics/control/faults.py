"""Every fault and warning, and the latch that holds them. docs/faults.md is this table in words.

A fault turns the modules off and withdraws System_Enable. It clears when its cause is gone and
the charge that it struck is over. A warning stops nothing and clears with its cause.
"""

from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

from advantics.control.charge import Charge


class Reaction(Enum):
    STOP = "stop"
    WARN = "warn"


_STOP, _WARN = Reaction.STOP, Reaction.WARN


class Fault(Enum):
    """Name, reaction, and for how many seconds the cause must stay away to count as gone."""

    EMERGENCY_STOP = "EmergencyStop", _STOP, 0.35  # three missing repeats
    CONTROLLER_SILENT = "ControllerSilent", _STOP, 0.0
    CONTROLLER_REBOOTED = "ControllerRebooted", _STOP, 0.0
    JOINED_MID_CHARGE = "JoinedMidCharge", _STOP, 0.0
    UNKNOWN_POWER_FUNCTION = "UnknownPowerFunction", _STOP, 0.35
    REQUEST_OUT_OF_SEQUENCE = "RequestOutOfSequence", _STOP, 0.35
    INVERTED_RANGE = "InvertedRange", _STOP, 0.35
    VEHICLE_OVER_VOLTAGE = "VehicleOverVoltage", _STOP, 0.0
    CHARGER_OVER_VOLTAGE = "ChargerOverVoltage", _STOP, 0.0
    OVER_CURRENT = "OverCurrent", _STOP, 0.0
    REVERSE_CURRENT = "ReverseCurrent", _STOP, 0.0
    CURRENT_WHILE_OFF = "CurrentWhileOff", _STOP, 0.0
    INSULATION_LOW = "InsulationLow", _STOP, 0.0
    INSULATION_STALE = "InsulationStale", _STOP, 0.0
    INSULATION_MONITOR_FAULT = "InsulationMonitorFault", _STOP, 0.0
    READINGS_STALE = "ReadingsStale", _STOP, 0.0
    MODULE_FAULT = "ModuleFault", _STOP, 0.0
    WAKE_UP_TIMEOUT = "WakeUpTimeout", _STOP, 0.0
    BLEED_TIMEOUT = "BleedTimeout", _STOP, 0.0
    OVER_TEMPERATURE = "OverTemperature", _STOP, 0.0
    SECOND_SENDER = "SecondSender", _STOP, 1.0
    BUS_FAULT = "BusFault", _STOP, 0.35
    DRIVER_EXCEPTION = "DriverException", _STOP, 1.0
    CALLBACK_EXCEPTION = "CallbackException", _STOP, 1.0

    CONTROLLER_ABSENT = "ControllerAbsent", _WARN, 0.0
    TEMPERATURE_DERATING = "TemperatureDerating", _WARN, 1.0
    DEVICE_WARNING = "DeviceWarning", _WARN, 0.0
    VOLTAGE_BELOW_MINIMUM = "VoltageBelowMinimum", _WARN, 0.0

    def __init__(self, label: str, reaction: Reaction, quiet_time: float) -> None:
        self.label = label
        self.stops = reaction is Reaction.STOP
        self.quiet_time = quiet_time


class FaultChange(NamedTuple):
    fault: Fault
    active: bool
    detail: str


@dataclass(slots=True)
class Latched:
    detail: str
    charge: Charge | None  # must be over before this clears
    cause_until: float


class FaultLatch:
    def __init__(self) -> None:
        self.active: dict[Fault, Latched] = {}  # warnings too; the first cause comes first
        self.tripped = False  # whether any of them stops power
        self.changes: list[FaultChange] = []  # for the caller to empty

    def report(self, fault: Fault, detail: str, now: float, charge: Charge | None) -> None:
        """The cause of `fault` is present at `now`. A lasting cause is reported in every cycle."""
        until = now + fault.quiet_time
        latched = self.active.get(fault)
        if latched is None:
            self.active[fault] = Latched(detail, charge if fault.stops else None, until)
            self.changes.append(FaultChange(fault, True, detail))
            self.tripped |= fault.stops
        else:
            latched.cause_until = until

    def explain(self, fault: Fault, detail: str) -> None:
        """Replace the detail of `fault`, if it is active, and announce it again."""
        latched = self.active.get(fault)
        if latched is not None and latched.detail != detail:
            latched.detail = detail
            self.changes.append(FaultChange(fault, True, detail))

    def release(self, now: float, charge: Charge | None) -> None:
        """Clear whatever may clear. Call it after this cycle's reports."""
        for fault, latched in list(self.active.items()):
            if now <= latched.cause_until:
                # A cause left over from before may still go away while the next vehicle negotiates.
                if fault.stops and charge is not None and charge.is_open:
                    latched.charge = charge
            elif charge is None or latched.charge is not charge:
                del self.active[fault]
                self.changes.append(FaultChange(fault, False, latched.detail))
        self.tripped = any(fault.stops for fault in self.active)
