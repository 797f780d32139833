"""The session of one pistol."""

from collections.abc import Callable
from typing import Any

from advantics.control.charge import Charge
from advantics.control.core import Core
from advantics.control.steering import Steering
from advantics.protocol.labels import PowerFunction
from advantics.session.charging_session import ChargingSession, ChargingState
from advantics.session.meter import Meter
from advantics.session.options import SessionOptions


class SessionManager:
    def __init__(
        self,
        pistol: int,
        core: Core,
        options: SessionOptions,
        clock: Callable[[float], float],
        seed: str,
    ) -> None:
        self._core = core
        self._clock = clock
        self._session = ChargingSession()
        self._meter = Meter()
        self._charge: Charge | None = None
        self._shown: dict[str, Any] = {}
        if options.authorisation == "external":
            core.steer(Steering(authorised=None))

    def attributes(self) -> dict[str, Any]:
        return self._session.by_name()

    def update(self, now: float) -> list[dict[str, Any]]:
        core, session = self._core, self._session
        charge = core.sequence.charge
        if charge is not self._charge:
            self._charge, self._meter = charge, Meter()
            if charge is None:
                session.end_session(int(self._clock(now)))
            else:
                session.start_session(session.session_id + 1, int(self._clock(now)))
        if charge is not None:
            self._meter.take(core.measured)
            session.session_energy_charged = round(self._meter.charged * 1000)
            session.session_energy_discharged = round(self._meter.discharged * 1000)
            session.state = self._state(charge)
        attributes = self.attributes()
        changed = {k: v for k, v in attributes.items() if self._shown.get(k, ...) != v}
        self._shown = attributes
        return [{"type": "session", "attributes": changed}] if changed else []

    def _state(self, charge: Charge) -> ChargingState:
        core = self._core
        if core.faults.tripped:
            return ChargingState.FAULT
        if charge.stopped:
            return ChargingState.SESSION_COMPLETE
        if core.sequence.request.power_function is not PowerFunction.POWER_TRANSFER:
            return ChargingState(1 + charge.is_open)
        current = core.setpoint.current
        return ChargingState(3 if current > 0 else 4 if current < 0 else 2)
