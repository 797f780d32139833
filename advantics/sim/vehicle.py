"""A simulated vehicle: its battery, what it says of itself, and what it asks for."""

from advantics.protocol import messages as m
from advantics.protocol.labels import Plug, Protocol
from advantics.sim.scenario import VehicleSpec
from powermodules.simulated.plant import Battery

_SESSIONS = {
    "din": m.NewChargeSession(Protocol.DIN_70121, Plug.CCS_DC_EXTENDED),
    "iso15118-2": m.NewChargeSession(Protocol.ISO_15118_2, Plug.CCS_DC_EXTENDED),
    "iso15118-20": m.NewChargeSession(Protocol.ISO_15118_20, Plug.CCS_DC_EXTENDED),
    "chademo": m.NewChargeSession(Protocol.CHADEMO_2, Plug.CHADEMO),
    "mcs": m.NewChargeSession(Protocol.ISO_15118_20, Plug.MCS),
}
_TAPER_FROM = 0.7  # state of charge; from here the current falls, to a fifth when full


class Vehicle:
    def __init__(self, spec: VehicleSpec, number: int) -> None:
        self.spec = spec
        self.session = _SESSIONS[spec.protocol]
        self.chademo = spec.protocol == "chademo"
        self.max_voltage = spec.max_voltage  # the limit it announces, which an event can lower
        self.request: float | None = None  # a Target_Mode current set by an event
        self._number = number
        span = spec.max_voltage - spec.min_voltage
        self.battery = Battery(
            capacity=spec.capacity,
            soc=spec.soc / 100.0,
            empty_voltage=spec.min_voltage + 0.2 * span,
            full_voltage=spec.max_voltage - 0.1 * span,
            resistance=0.08 * span / spec.max_current,
        )

    @property
    def soc(self) -> float:
        return self.battery.soc * 100.0

    @property
    def test_voltage(self) -> float:
        """IEC 61851-23, CC.4.1.2."""
        most = self.spec.max_voltage
        return min(most + 50.0, 500.0) if most <= 500.0 else 1.1 * most

    def charge_current(self) -> float:
        taper = 1.0 - 0.8 * max(self.battery.soc - _TAPER_FROM, 0.0) / (1.0 - _TAPER_FROM)
        return min(self.spec.max_current * taper, self.spec.max_power / self.spec.max_voltage)

    def information(self, version: str) -> list[m.Message]:
        """Only what this protocol, and this version of the interface, can carry."""
        spec, soc = self.spec, int(self.soc)
        dash_20 = self.session.communication_protocol is Protocol.ISO_15118_20
        kwh = spec.capacity / 1000.0
        min_voltage = spec.min_voltage if dash_20 or spec.max_discharge_current else 0.0
        discharge_power = min(spec.max_power, spec.max_discharge_current * spec.max_voltage)
        limits: list[m.Message] = [
            m.EVChargeLimits(0.0, spec.max_current, 0.0, spec.max_power / 1000.0),
            m.EVDischargeLimits(0.0, spec.max_discharge_current, 0.0, discharge_power / 1000.0),
        ]
        if version == "3.1":
            return [m.EVBattery(kwh, soc), m.EVVoltages(min_voltage, self.max_voltage), *limits]
        min_soc = spec.min_soc if min_voltage else 0
        present_voltage = round(self.battery.voltage) if dash_20 else 0
        messages = [
            m.EVBattery(kwh, soc, min_soc, spec.target_soc, 100 if dash_20 else 0),
            m.EVVoltages(min_voltage, self.max_voltage, present_voltage),
            *limits,
        ]
        if dash_20:
            levels = (spec.min_soc, spec.target_soc, 100.0)
            messages.append(m.EVEnergy(*(round((level - soc) * kwh / 100.0) for level in levels)))
        elif not self.chademo:
            messages.append(m.EVId(0x02, 0x00, 0x00, *self._number.to_bytes(3)))
        return messages
