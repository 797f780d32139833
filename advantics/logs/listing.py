"""Decoded frames as text, JSON lines or CSV: one line a frame.

A line is its time and a tail that depends on the frame alone. Tails are cached, and lines are
joined a block at a time, so a frame that has been seen before runs no Python code at all.
"""

import csv
import io
from collections.abc import Callable, Iterable, Iterator
from itertools import compress, groupby
from operator import getitem, itemgetter
from typing import Any, Generic, TypeVar

import msgspec

from advantics.logs.decoding import Decoder, Record, Value
from advantics.logs.frames import Block, Kind
from advantics.logs.reading import Log
from advantics.protocol.layout import Layout, Signal

T = TypeVar("T")

_CACHE_SIZE = 20_000
_NAME_WIDTH = 31  # of the longest Advantics message


class _Cache(dict[str, T], Generic[T]):
    """A hit costs half of what it does in functools.lru_cache."""

    def __init__(self, compute: Callable[[str], T]) -> None:
        self._compute = compute

    def __missing__(self, key: str) -> T:
        if len(self) >= _CACHE_SIZE:
            self.clear()
        value = self[key] = self._compute(key)
        return value


class Listing:
    header = ""
    opening = ""  # what stands before the time

    def __init__(self, log: Log, decoder: Decoder) -> None:
        self.count = 0
        self._log = log
        self._decoder = decoder
        self._tails = _Cache(self._tail)
        self._errors: dict[str, str] = {}  # of the malformed frames in the present block

    def text(self, blocks: Iterable[Block]) -> Iterator[str]:
        for block in blocks:
            tails = list(map(self._tails.__getitem__, block.frames))
            if self._errors:
                self._tally_malformed(block)
            times = self._times(block)
            if not all(tails):
                times, tails = list(compress(times, tails)), list(filter(None, tails))
            parts = [self.opening] * (3 * len(tails))
            parts[1::3], parts[2::3] = times, tails
            if tails and not self.count:
                yield self.header
            self.count += len(tails)
            yield "".join(parts)

    def _tail(self, frame: str) -> str:
        """Empty for a frame that is not wanted."""
        record = self._decoder.record(frame)
        if record.error:
            self._errors[frame] = _printable(record.error)
        return self._format(record) if self._decoder.wants(record) else ""

    def _tally_malformed(self, block: Block) -> None:
        for line, frame in zip(block.lines, block.frames, strict=True):
            if frame in self._errors:
                self._log.malformed.add(line, self._errors[frame])
                self._tails.pop(frame, None)  # so that the next block finds it again
        self._errors.clear()

    def _times(self, block: Block) -> list[str]:
        # The shortest digits of each float, ten times faster than repr gives them.
        return _json(block.times)[1:-1].split(",")

    def _format(self, record: Record) -> str:
        raise NotImplementedError


class TextListing(Listing):
    def __init__(self, log: Log, decoder: Decoder) -> None:
        super().__init__(log, decoder)
        self._width = 0

    def _times(self, block: Block) -> list[str]:
        timed = self._log.timed
        if not self._width:
            self._width = max(len(f"{block.times[0]:.6f}"), 11) if timed else 7
            self.header = (
                f"{'time' if timed else 'line':>{self._width}}  channel  pistol  "
                f"{'message':{_NAME_WIDTH}}  signals\n"
            )
        form = f"%{self._width}.6f" if timed else f"%{self._width}d"
        return list(map(form.__mod__, block.times if timed else block.lines))

    def _format(self, record: Record) -> str:
        if record.message:
            name, detail = record.message, self._signals(record, record.message)
        else:
            name, detail = record.id, bytes.fromhex(record.data).hex(" ").upper()
            if record.error or record.kind in (Kind.REMOTE, Kind.ERROR):
                detail += f"  ({record.error or f'{record.kind.value} frame'})"
        pistol = "-" if record.pistol is None else record.pistol
        line = f"  {record.channel:7}  {pistol:>6}  {name:{_NAME_WIDTH}}  {detail.strip()}"
        return _printable(line.rstrip()) + "\n"

    def _signals(self, record: Record, message: str) -> str:
        shown = {
            name: value
            for name, value in record.signals.items()
            if value is not None and (value or not name.startswith("Reserved"))
        }
        if record.layout and _only_flags(record.layout):
            return "  ".join(n if v == 1 else f"{n}={v}" for n, v in shown.items() if v) or "none"
        units = self._decoder.units[message]
        return "  ".join(
            f"{name}={value}" if isinstance(value, str) else f"{name}={value:.12g}{units[name]}"
            for name, value in shown.items()
        )


def _only_flags(layout: Layout) -> bool:
    named = [signal for signal in layout.signals if not signal.name.startswith("Reserved")]
    return all(signal.mask == 1 and not signal.labels for signal in named)


def _printable(text: str) -> str:
    """A user's DBC may hold anything in its labels and units."""
    return text if text.isprintable() else "".join(c if c.isprintable() else "?" for c in text)


class CsvListing(Listing):
    """A column for each signal name. Messages with a signal of the same name share its column."""

    def __init__(self, log: Log, decoder: Decoder) -> None:
        super().__init__(log, decoder)
        self._columns = list({name: None for units in decoder.units.values() for name in units})
        self.header = _row(["t", "channel", "pistol", "message", "id", "data", *self._columns])

    def _format(self, record: Record) -> str:
        # Without 0x, a spreadsheet would take 0106E000 for a number.
        data = record.data and f"0x{record.data}"
        cells = [None, record.channel, record.pistol, record.message, f"0x{record.id}", data]
        return _row([*cells, *map(record.signals.get, self._columns)])


def _row(cells: list[Value]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(
        _inert(cell) if isinstance(cell, str) else cell for cell in cells
    )
    return text.getvalue()


def _inert(text: str) -> str:
    """A label that a spreadsheet would run as a formula stays text."""
    return "'" * text.lstrip().startswith(("=", "+", "-", "@")) + _printable(text)


class JsonListing(Listing):
    opening = '{"t":'

    def __init__(self, log: Log, decoder: Decoder) -> None:
        super().__init__(log, decoder)
        self._writers: dict[tuple[str, int], Callable[[str], str]] = {}
        self._fragments: dict[tuple[str, int], list[tuple[slice, _Cache[str]]]] = {}

    def _tail(self, frame: str) -> str:
        """Noisy readings make many frames new, so a message's first frame compiles a writer."""
        head, _, data = frame.partition("#")
        if writer := self._writers.get((head, len(data))):
            return writer(data)
        record = self._decoder.record(frame)
        if record.layout and record.message:
            wanted = self._decoder.wants(record)
            writer = self._writer(record, record.layout) if wanted else lambda _: ""
            if len(self._writers) < _CACHE_SIZE:
                self._writers[head, len(data)] = writer
            return writer(data)
        return super()._tail(frame)

    def _format(self, record: Record) -> str:
        fields: dict[str, Any] = {
            "pistol": record.pistol,
            "message": record.message,
            "signals": record.signals,
            "channel": record.channel,
            "id": record.id,
            "data": record.data,
        }
        if record.message is None:
            fields["kind"] = record.kind
        if record.error:
            fields["error"] = record.error
        return f",{_json(fields)[1:]}\n"

    def _writer(self, record: Record, layout: Layout) -> Callable[[str], str]:
        """What `_format` gives for frames like this one, from the hex digits of their data."""
        blank = self._format(msgspec.structs.replace(record, signals={}, data=""))
        before, _, after = blank.removesuffix('"}\n').partition("{}")
        key = layout.name, min(len(record.data) // 2, layout.length)
        if key not in self._fragments:
            self._fragments[key] = _fragments(layout, key[1])
        spans, caches = zip(*self._fragments[key], strict=True)
        cut = itemgetter(*spans, slice(0))  # with one span alone, it would not give a tuple
        join = ",".join
        return lambda data: f'{before}{{{join(map(getitem, caches, cut(data)))}}}{after}{data}"}}\n'


def _fragments(layout: Layout, length: int) -> list[tuple[slice, _Cache[str]]]:
    """For the signals in each run of bytes: its hex digits, and their JSON by those digits."""

    def cache(first_byte: int, signals: list[Signal]) -> _Cache[str]:
        def members(digits: str) -> str:
            payload = int.from_bytes(bytes.fromhex(digits), "little") << 8 * first_byte
            values = {s.name: s.value(payload) if s.end <= length else None for s in signals}
            return _json(values)[1:-1]

        return _Cache(members)

    runs = groupby(layout.signals, lambda signal: (signal.start // 8, signal.end))
    return [(slice(2 * first, 2 * end), cache(first, list(run))) for (first, end), run in runs]


def _json(value: object) -> str:
    return msgspec.json.encode(value).decode()


LISTINGS: dict[str, type[Listing]] = {"text": TextListing, "jsonl": JsonListing, "csv": CsvListing}
