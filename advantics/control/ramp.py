"""Rises are ramped; cuts are immediate."""

import math

RAMP_STEP = 0.02  # s between the steps of a rise
_LONGEST_STEP = 0.1  # a late cycle earns no larger a step than this


class Ramp:
    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._value = 0.0
        self._rose_at = -math.inf
        self.rising = False

    def reset(self, value: float = 0.0) -> None:
        self._value = value
        self.rising = False

    def follow(self, target: float, now: float) -> float:
        """Return the value for this cycle, rounded towards zero to the bus's 0.1."""
        value = self._value
        if value * target < 0.0:
            value = 0.0  # a change of direction rests at zero for one cycle
            self._rose_at = now
        elif abs(target) > abs(value):
            elapsed = min(now - self._rose_at, _LONGEST_STEP if self.rising else RAMP_STEP)
            value = math.copysign(min(abs(value) + self._rate * elapsed, abs(target)), target)
            self._rose_at = now
        else:
            value = target
        self._value = value
        self.rising = value != target
        return math.trunc(value * 10.0 + math.copysign(1e-6, value)) / 10.0
