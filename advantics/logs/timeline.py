"""A steady time for every frame of a log, to judge timeouts by."""

from collections.abc import Iterator

from advantics.logs.reading import Kind, Log, LogFrame
from advantics.protocol.identifiers import BASE_MASK
from advantics.protocol.layout import layouts
from advantics.protocol.messages import ControllerStatus

LONGEST_HOLD = 1.0  # frames of several channels or senders are often stamped a little out of order
LONGEST_OUTAGE = 7 * 86400.0  # a longer silence is a clock being set
_STATUS_PERIOD_MS = 100


def timeline(log: Log) -> Iterator[tuple[float, LogFrame]]:
    """Each frame with a time that never goes back: the log's own, until its clock misbehaves."""
    return _steadied(log) if log.timed else _assumed(log)


def _steadied(log: Log) -> Iterator[tuple[float, LogFrame]]:
    now: float | None = None
    offset = former_offset = 0.0
    for frame in log:
        t = frame.t + offset
        if now is None or now <= t <= now + LONGEST_HOLD:
            now = t
        elif abs(t - now) > LONGEST_HOLD:
            if abs(frame.t + former_offset - now) <= LONGEST_HOLD:
                # Back on the clock from before the last jump: a stray stamp, or a second channel
                # with a clock of its own. Taking this for an outage would invent one.
                offset, former_offset = former_offset, offset
                now = max(now, frame.t + offset)
            elif 0 < t - now <= LONGEST_OUTAGE:
                now = t
            else:
                log.jumps.add(frame.line, _describe(t - now))
                offset, former_offset = now - frame.t, offset
        yield now, frame


def _describe(step: float) -> str:
    units = [(365.25 * 86400, "years"), (86400, "days"), (3600, "h"), (1, "s")]
    size, unit = next(pair for pair in units if abs(step) >= pair[0])
    return f"{abs(step) / size:.1f} {unit} {'forward' if step > 0 else 'back'}"


def _assumed(log: Log) -> Iterator[tuple[float, LogFrame]]:
    log.notes.append(
        f"the log has no times, so {_STATUS_PERIOD_MS} ms is assumed from one controller status to "
        "the next: durations and energies are estimates, and a silent controller cannot be seen. "
        "Record with `candump -l` to keep the times"
    )
    status = next(i for i, layout in layouts().items() if layout.name == ControllerStatus.name)
    periods = 0
    heard: set[tuple[str, int]] = set()  # with several pistols, a period ends when one repeats
    for frame in log:
        if frame.id & BASE_MASK == status and frame.kind is Kind.EXTENDED:
            if (frame.channel, frame.id) in heard:
                periods += 1
                heard.clear()
            heard.add((frame.channel, frame.id))
        yield periods * _STATUS_PERIOD_MS / 1000, frame
