"""A log's signals as numpy arrays."""

import os
import warnings
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from numpy.typing import NDArray


def read_signals(
    path: str | os.PathLike[str],
    *,
    pistol: int | None = None,
    channel: str | None = None,
    times: Literal["z", "d"] | None = None,
    labels: bool = True,
) -> dict[str, dict[str, "NDArray[Any]"]]:
    """The Advantics messages in a log, as `result[message][signal]`: an array, one item a frame.

    Each message also has "t", the log's own seconds, and "pistol". Signals are float64 in the
    DBC's units, NaN where an older frame lacks them. Those with labels are object arrays of the
    labels, unless `labels` is False. `pistol` and `channel` narrow the frames, and `times` says
    whether candump ran with -tz or -td, where the log does not show it.

    Lines and frames that were left out cause a UserWarning. A log that cannot be read, or has no
    Advantics frames, raises ValueError.
    """
    # Imported here so that `import advantics` stays quick, and works without numpy.
    from advantics.logs.reading import Log

    try:
        from advantics.logs.columns import signals_of
    except ModuleNotFoundError as error:
        raise ImportError("read_signals needs numpy: pip install '.[analysis]'") from error

    with Log(path, times=times, channel=channel) as log:
        log.needs_advantics = True
        signals = signals_of(log, pistol, labels)
    if not log.timed:
        log.notes.append("the log has no times, so t is 0 throughout")
    for warning in log.warnings():
        warnings.warn(f"{log.name}: {warning}", stacklevel=2)
    return signals
