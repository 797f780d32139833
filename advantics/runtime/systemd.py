"""The sd_notify protocol: one datagram for each piece of news."""

import math
import os
import socket
from contextlib import suppress


class ServiceManager:
    """Does nothing unless the process runs under systemd with Type=notify."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) if address else None
        microseconds = os.environ.get("WATCHDOG_USEC", "")
        watched = bool(address) and microseconds.isdecimal()
        self._feed_period = int(microseconds) / 4e6 if watched else math.inf
        self._fed_at = -math.inf

    def notify(self, state: str) -> None:
        if self._socket is not None:
            with suppress(OSError):
                self._socket.sendto(state.encode(), socket.MSG_DONTWAIT, self._address)

    def feed(self, now: float) -> None:
        """Only the loop may call this: a hung loop must starve the watchdog."""
        if self._feed_period < math.inf and now >= self._fed_at + self._feed_period:
            self._fed_at = now
            self.notify("WATCHDOG=1")

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()
