"""The DBC's messages as shift-and-mask tables, several times faster to apply than cantools."""

import math
from functools import cache

from cantools.database import can as dbc
from msgspec import Struct

from powermodules.frame import load_dbc

DBC_FILE = "advantics_v3.dbc"


class MalformedFrame(ValueError):
    """A frame of a known message that is too short to be any version of it."""


class Signal(Struct, frozen=True):
    """A little-endian integer signal."""

    name: str
    start: int
    mask: int
    sign_bit: int  # 0 if unsigned
    scale: float
    divisor: int  # 1 / scale where that is whole, else 0: dividing gives 0.3, not 0.30000000000004
    offset: float
    unit: str
    labels: dict[int, str]
    end: int  # the bytes that a frame needs to hold it

    def raw(self, payload: int) -> int:
        return ((payload >> self.start & self.mask) ^ self.sign_bit) - self.sign_bit

    def value(self, payload: int) -> float | str:
        """The label if there is one, else the scaled number."""
        raw = self.raw(payload)
        if self.labels:
            return self.labels.get(raw, raw)
        return (raw / self.divisor if self.divisor else raw * self.scale) + self.offset

    def pack(self, value: float, round_down: bool = False) -> int:
        """Scale, saturate and shift into place. NaN becomes the raw value 0."""
        steps = (value - self.offset) / self.scale
        if not -self.sign_bit <= steps <= self.mask - self.sign_bit:
            steps = self.mask - self.sign_bit if steps > 0 else -self.sign_bit if steps < 0 else 0
        # The margin keeps 0.3 / 0.1, which is 2.9999..., from losing a step.
        raw = math.floor(steps + 1e-9) if round_down else round(steps)
        return (raw & self.mask) << self.start


class Layout(Struct, frozen=True):
    name: str
    base_id: int
    length: int
    legacy_length: int | None
    signals: tuple[Signal, ...]

    def check_length(self, length: int) -> None:
        """A longer frame passes: messages have grown from one version to the next."""
        if length < self.length and length != self.legacy_length:
            raise MalformedFrame(f"{self.name} has {length} of its {self.length} bytes")

    def values(self, data: bytes) -> dict[str, float | str | None]:
        """Every signal under the vendor's name; None for those that an older frame lacks."""
        self.check_length(len(data))
        payload = int.from_bytes(data, "little")
        return {s.name: s.value(payload) if s.end <= len(data) else None for s in self.signals}


@cache
def layouts() -> dict[int, Layout]:
    """Every message, by its identifier with pistol index 0."""
    return {message.frame_id: _layout(message) for message in load_dbc(DBC_FILE).messages}


def _layout(message: dbc.Message) -> Layout:
    legacy = message.dbc.attributes.get("LegacyLength") if message.dbc else None
    return Layout(
        name=message.name,
        base_id=message.frame_id,
        length=message.length,
        legacy_length=int(legacy.value) if legacy else None,
        signals=tuple(_signal(signal) for signal in message.signals),
    )


def _signal(signal: dbc.Signal) -> Signal:
    return Signal(
        name=signal.name,
        start=signal.start,
        mask=(1 << signal.length) - 1,
        sign_bit=1 << signal.length - 1 if signal.is_signed else 0,
        scale=signal.scale,
        divisor=round(1 / signal.scale) if signal.scale < 1 else 0,
        offset=signal.offset,
        unit=signal.unit or "",
        labels={raw: str(label) for raw, label in (signal.choices or {}).items()},
        end=(signal.start + signal.length + 7) // 8,
    )
