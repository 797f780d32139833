from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from advantics.logs.reading import Log
from advantics.logs.timeline import LONGEST_OUTAGE, timeline
from tests.logs.log_files import REPLY, STATUS, write

DECADES = 1_700_000_000


def stamped(times):
    return "".join(f"({t:.6f}) can0 {STATUS}\n" for t in times)


@pytest.mark.parametrize(
    ("own", "steady", "jumps"),
    [
        ([5, 5, 5.1, 3600], [5, 5, 5.1, 3600], []),
        ([5, 5.2, 5.1, 5.3], [5, 5.2, 5.2, 5.3], []),
        ([5, 5.1, DECADES, DECADES + 0.1], [5, 5.1, 5.1, 5.2], [3]),
        ([3605, 3605.1, 5.2, 5.3, 10.3], [3605, 3605.1, 3605.1, 3605.2, 3610.2], [3]),
        ([100, 50, 100.2, 100.3], [100, 100, 100.2, 100.3], [2]),
        ([100, 50, 100.1, 50.1, 100.2, 50.2], [100, 100, 100.1, 100.1, 100.2, 100.2], [2]),
    ],
    ids=["outage", "out of order", "clock set", "step back", "stray stamp", "two clocks"],
)
def test_steady_time(tmp_path, own, steady, jumps):
    log = Log(write(tmp_path, stamped(own)))
    pairs = list(timeline(log))
    assert [t for t, _ in pairs] == pytest.approx(steady, abs=1e-6)
    assert [frame.t for _, frame in pairs] == own
    assert log.jumps.lines == jumps
    assert len(log.warnings()) == len(jumps)


@given(st.lists(st.floats(0, 10) | st.floats(0, 4e9), min_size=2, max_size=20))
def test_time_never_goes_back_or_leaps(tmp_path_factory, own):
    path = tmp_path_factory.getbasetemp() / "any-times.log"
    path.write_text(stamped(own))
    times = [t for t, _ in timeline(Log(path))]
    assert all(0 <= b - a <= LONGEST_OUTAGE for a, b in pairwise(times))


def test_without_times_the_status_period_is_assumed_however_many_pistols(tmp_path):
    log = Log(write(tmp_path, f"can0 {STATUS}\ncan0 0206B000#07\ncan0 {REPLY}\n" * 3))
    assert [t for t, _ in timeline(log)] == [0] * 3 + [0.1] * 3 + [0.2] * 3
    assert "100 ms is assumed" in log.warnings()[0]
