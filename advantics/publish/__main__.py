"""Starts the server's process. advantics.runtime.publisher runs it; it is not for users."""

import signal
import socket
import sys


def main(pair: int, with_tls: bool) -> None:
    # A signal to the whole group must not end it before the driver's last words are saved.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    if not with_tls:
        sys.modules["ssl"] = None  # type: ignore[assignment]  # asyncio would load 4 MB of it

    import asyncio

    from advantics.publish.server import serve

    asyncio.run(serve(socket.socket(fileno=pair)))


if __name__ == "__main__":
    main(int(sys.argv[1]), "tls" in sys.argv[2:])
