"""Limits, setpoints and pauses from outside, zone by zone, and the failsafe behind them."""

import math
from enum import StrEnum

from msgspec import Struct

from advantics.session.commands import Zone


class Wish(StrEnum):
    """Limits are magnitudes; setpoints are positive into the vehicle."""

    CHARGE_POWER = "charge_power"
    DISCHARGE_POWER = "discharge_power"
    CHARGE_CURRENT = "charge_current"
    DISCHARGE_CURRENT = "discharge_current"
    POWER_SETPOINT = "power_setpoint"
    CURRENT_SETPOINT = "current_setpoint"
    PAUSE = "pause"


CHARGE_LIMITS = (Wish.CHARGE_POWER, Wish.CHARGE_CURRENT)
DISCHARGE_LIMITS = (Wish.DISCHARGE_POWER, Wish.DISCHARGE_CURRENT)
LIMITS = CHARGE_LIMITS + DISCHARGE_LIMITS
SETPOINTS = (Wish.POWER_SETPOINT, Wish.CURRENT_SETPOINT)


class Held(Struct, frozen=True):
    """A value that may run out."""

    value: float
    until: float | None = None

    def shifted(self, seconds: float) -> "Held":
        return self if self.until is None else Held(self.value, self.until + seconds)


def hold(value: float, duration: float, now: float) -> Held:
    return Held(value, now + duration if duration else None)


class Failsafe(Struct):
    charge_power: float | None = None
    discharge_power: float | None = None
    duration: int = 7200


class EnergyControl:
    def __init__(self) -> None:
        self.held: dict[tuple[Zone, Wish], Held] = {}
        self.connected: set[Zone] = set()
        self.failsafe = Failsafe()
        self.failsafe_until: float | None = None
        self.deadline = math.inf  # when the next value runs out
        # What is in force, as of `settle`.
        self.limits: dict[Wish, float] = {}
        self.setpoint: tuple[Wish, float] | None = None
        self.paused = False

    def set(self, zone: Zone, wish: Wish, held: Held) -> None:
        if wish in SETPOINTS:
            self.clear(zone, *SETPOINTS)
        self.held[zone, wish] = held

    def clear(self, zone: Zone, *wishes: Wish) -> None:
        for wish in wishes:
            self.held.pop((zone, wish), None)

    def value(self, zone: Zone, wish: Wish) -> float | None:
        held = self.held.get((zone, wish))
        return None if held is None else held.value

    def connect(self, zone: Zone) -> None:
        self.connected.add(zone)
        self.failsafe_until = None

    def disconnect(self, zone: Zone, now: float, removed: bool) -> None:
        if self.connected == {zone} and not removed:
            self.failsafe_until = now + self.failsafe.duration
        self.connected.discard(zone)
        self.clear(zone, *Wish)

    def end_session(self) -> None:
        """What was meant for one vehicle must not meet the next."""
        for zone in Zone:
            self.clear(zone, *SETPOINTS)
        self.clear(Zone.SOCKET, Wish.PAUSE)

    def settle(self, now: float) -> None:
        """Drop what has run out and work out what is in force. Call it after every change."""
        self.held = {k: v for k, v in self.held.items() if v.until is None or now < v.until}
        if self.failsafe_until is not None and now >= self.failsafe_until:
            self.failsafe_until = None
        ends = [self.failsafe_until, *(held.until for held in self.held.values())]
        self.deadline = min((end for end in ends if end is not None), default=math.inf)

        values = [(wish, self.held[zone, wish].value) for zone, wish in sorted(self.held)]
        if self.failsafe_until is not None:
            for wish, power in (
                (Wish.CHARGE_POWER, self.failsafe.charge_power),
                (Wish.DISCHARGE_POWER, self.failsafe.discharge_power),
            ):
                values += [] if power is None else [(wish, power)]
        self.limits = {}
        for wish, value in values:
            if wish in LIMITS:
                self.limits[wish] = min(value, self.limits.get(wish, math.inf))
        self.setpoint = next((pair for pair in values if pair[0] in SETPOINTS), None)
        self.paused = any(wish is Wish.PAUSE for wish, _ in values)
