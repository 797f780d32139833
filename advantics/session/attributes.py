"""What every MASH feature's set of attributes can do: change between names, ids and CBOR."""

from collections.abc import Mapping
from enum import IntEnum
from typing import Any, ClassVar, Self

import cbor2
import msgspec
from msgspec.structs import astuple


class Attributes(msgspec.Struct, rename="camel"):
    """None is "unknown". Units are MASH's: mW, mWh, mA, mV and Unix seconds."""

    FEATURE: ClassVar[int]
    IDS: ClassVar[tuple[int, ...]]  # one for each field, in their order

    def by_name(self) -> dict[str, Any]:
        """The form of the JSON records: MASH's attribute names, and enums by name."""
        named: dict[str, Any] = with_names(self)
        return named

    def by_id(self) -> dict[int, Any]:
        """The form of the wire."""
        return dict(zip(self.IDS, msgspec.to_builtins(astuple(self)), strict=True))

    def to_cbor(self) -> bytes:
        return cbor2.dumps(self.by_id(), canonical=True)

    @classmethod
    def from_ids(cls, attributes: Mapping[int, Any]) -> Self:
        """Unknown ids are ignored. Raises ValueError."""
        values = {
            # The reference implementation sends a list of small numbers as a byte string.
            name: list(value) if isinstance(value := attributes[id_], bytes) else value
            for id_, name in zip(cls.IDS, cls.__struct_encode_fields__, strict=True)
            if id_ in attributes
        }
        try:
            return msgspec.convert(values, cls)
        except msgspec.ValidationError as error:
            raise ValueError(f"not a {cls.__name__}: {error}") from None

    @classmethod
    def from_cbor(cls, data: bytes) -> Self:
        """Raises ValueError."""
        try:
            attributes = cbor2.loads(data)
        except cbor2.CBORDecodeError as error:
            raise ValueError(f"not CBOR: {error}") from None
        if not isinstance(attributes, dict):
            raise ValueError(f"not a {cls.__name__}: expected a map")
        return cls.from_ids(attributes)


def with_names(value: Any) -> Any:
    """A value as the JSON records show it."""
    if isinstance(value, IntEnum):
        return value.name
    if isinstance(value, tuple):
        return [with_names(item) for item in value]
    if isinstance(value, msgspec.Struct):
        return dict(zip(value.__struct_encode_fields__, with_names(astuple(value)), strict=True))
    return value


def milli(value: float | None) -> int | None:
    """From our units to MASH's."""
    return None if value is None else round(value * 1000.0)


def both_ways(power: float | None) -> tuple[int | None, int | None]:
    """A signed power as MASH's pair of consumption and production."""
    return (None, milli(-power)) if power is not None and power < 0.0 else (milli(power), None)


def whole(value: int | None) -> float | None:
    """From MASH's units to ours."""
    return None if value is None else value / 1000.0
