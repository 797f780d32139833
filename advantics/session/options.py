"""The [pistol.session] table. docs/sessions.md explains each key."""

import re
from typing import Annotated, Literal

from msgspec import Meta

from powermodules.options import Options

MAX_DELAY = 3600  # s; longer than this, a vehicle that waits for power gives up

Delay = Annotated[int, Meta(ge=0, le=MAX_DELAY)]
Amount = Annotated[float, Meta(gt=0, le=1e9)]
Percent = Annotated[int, Meta(ge=1, le=100)]


class SessionOptions(Options, frozen=True):
    authorisation: Literal["free", "external"] = "free"
    authorisation_timeout: Annotated[float, Meta(ge=1, le=86_400)] = 60.0
    autocharge: bool | tuple[str, ...] = False
    limit_required: bool = False
    min_power: Annotated[float, Meta(ge=0, le=1e7)] = 1000.0
    start_delay: Delay = 0
    stop_delay: Delay = 0
    max_energy: Amount | None = None
    max_time: Amount | None = None
    max_soc: Percent | None = None

    @property
    def known_vehicles(self) -> tuple[str, ...]:
        return () if isinstance(self.autocharge, bool) else self.autocharge

    def __post_init__(self) -> None:
        for address in self.known_vehicles:
            if not re.fullmatch(r"VID:[0-9A-F]{12}", autocharge_token(address)):
                raise ValueError(f"write {address!r} in autocharge like 'AA:BB:CC:DD:EE:FF'")
        if self.autocharge and self.authorisation != "external":
            raise ValueError('autocharge needs authorisation = "external"')


def autocharge_token(address: str) -> str:
    """The token that stands for a vehicle's MAC address."""
    return "VID:" + re.sub(r"^VID:|[:-]", "", address.strip().upper())
