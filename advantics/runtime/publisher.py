"""The loop's handle on publishing."""

from advantics.publish.config import PublishConfig
from advantics.runtime.pistol import Record
from advantics.runtime.station import Station
from advantics.runtime.timing import Timing


class Publisher:
    def __init__(self, config: PublishConfig, simulated: bool) -> None:
        self._config = config

    def start(self, station: Station, timing: Timing, now: float) -> None:
        pass

    def fileno(self) -> int:
        return -1

    def receive(self, now: float) -> None:
        pass

    def publish(self, records: list[Record], now: float) -> None:
        pass

    def close(self, now: float) -> None:
        pass
