"""Moves slow work off the real-time loop, behind a bounded queue."""

import queue
import threading
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class Worker(Generic[T]):
    """Calls `handle` with each item, on a thread of its own. `handle` must not raise."""

    def __init__(self, name: str, handle: Callable[[T], None], capacity: int = 1000) -> None:
        self._handle = handle
        self._capacity = capacity
        self._queue: queue.SimpleQueue[tuple[T] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, name=name, daemon=True)
        self._thread.start()

    def put(self, item: T) -> bool:
        """Never blocks. Return False if the queue was full and the item is lost."""
        if self._queue.qsize() >= self._capacity:
            return False
        self._queue.put((item,))
        return True

    def close(self, patience: float = 1.0) -> None:
        """Finish what is queued, but do not wait for ever on a blocked handler."""
        self._queue.put(None)
        self._thread.join(patience)

    def _work(self) -> None:
        while (entry := self._queue.get()) is not None:
            self._handle(entry[0])
