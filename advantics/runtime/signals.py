"""Turns the signals that would end or freeze the process into an orderly stop."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# SIGTSTP is Ctrl-Z, which would leave the modules on with nobody watching.
_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGTSTP", "SIGUSR1", "SIGUSR2", "SIGXCPU")


@contextmanager
def stopping_on_signals(stop: Callable[[], None]) -> Iterator[None]:
    """Leaves alone the signals that the program handles itself, or that `nohup` ignores."""
    replaced = {}
    if threading.current_thread() is threading.main_thread():
        for number in (getattr(signal, name) for name in _NAMES if hasattr(signal, name)):
            handler = signal.getsignal(number)
            # A shell starts background jobs with SIGINT ignored, and scripts still send it.
            ignored_interrupt = number == signal.SIGINT and handler == signal.SIG_IGN
            if ignored_interrupt or handler in (signal.SIG_DFL, signal.default_int_handler):
                replaced[number] = signal.signal(number, lambda *_: stop())
    try:
        yield
    finally:
        for number, handler in replaced.items():
            signal.signal(number, handler)
