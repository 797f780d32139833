"""Power stages and insulation monitors for DC chargers."""

from powermodules.stage import (
    Capabilities,
    DeviceError,
    ErrorName,
    Insulation,
    InsulationMonitor,
    Mode,
    PowerStage,
    Readings,
    Setpoint,
)

__all__ = [
    "Capabilities",
    "DeviceError",
    "ErrorName",
    "Insulation",
    "InsulationMonitor",
    "Mode",
    "PowerStage",
    "Readings",
    "Setpoint",
]
