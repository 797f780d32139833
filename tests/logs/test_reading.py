import contextlib
import gzip
import io
import re
import sys
import types
from collections import Counter

import can
import pytest
from hypothesis import given
from hypothesis import strategies as st

from advantics.logs import source
from advantics.logs.reading import Kind, Log, LogError, LogFrame
from tests.logs.log_files import REPLY, REQUEST, STATUS, candump, random_frames, read, write

SAMPLES = {
    "candump-l_vehicle.log": 2000,
    "candump-l_crlf.log": 23,
    "candump-l_fd.log": 1,
    "candump-screen_j1939.txt": 853,
    "candump-screen_errorframe.txt": 3,
    "candump-tA.txt": 4,
    "candump-x-tz.txt": 6,
    "candump-ta-a.txt": 23,
    "candump-screen_huawei-r4850.txt": 48,
    "savvycan_v1.csv": 2000,
    "pcan_v1_1.trc": 11,
    "pcan_v2_1.trc": 11,
    "vector_mixed.asc": 20,
    "vector_remote.asc": 3,
    "vector_classic.blf": 2,
    "vector_fd.blf": 2,
}
CLEAN = candump(STATUS, REQUEST, REPLY)
SAVVYCAN = "Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8\n"
ASC = "date Mon Jan 1 00:00:00 2024\nbase hex  timestamps absolute\n"
TRC = ";$FILEVERSION=2.1\n;$COLUMNS=N,O,T,B,I,d,R,L,D\n"


def contents(frames):
    return [(frame.id, frame.data, frame.kind) for frame in frames]


@contextlib.contextmanager
def piped(*pieces):
    """Standard input, on which `pieces` arrive one by one. Gives those yet to arrive."""
    waiting = list(pieces)

    class Pipe(io.RawIOBase):
        def readable(self):
            return True

        def readinto(self, buffer):
            piece = waiting.pop(0) if waiting else b""
            if len(piece) > len(buffer):
                waiting.insert(0, piece[len(buffer) :])
            piece = piece[: len(buffer)]
            buffer[: len(piece)] = piece
            return len(piece)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "stdin", types.SimpleNamespace(buffer=io.BufferedReader(Pipe())))
        yield waiting


@pytest.mark.parametrize("packed", [bytes, gzip.compress])
@pytest.mark.parametrize(("name", "count"), SAMPLES.items())
def test_public_samples_are_recognised_by_content(shared, tmp_path, name, count, packed):
    log, frames = read(write(tmp_path, packed((shared / "log-samples" / name).read_bytes())))
    assert len(frames) == count
    assert log.warnings() == []
    assert log.timed == ("screen" not in name)


@pytest.mark.parametrize("name", ["log-samples/candump-l_vehicle.log", "logs/target.log"])
def test_candump_agrees_with_python_can(shared, name):
    theirs = [(m.timestamp, m.arbitration_id, m.data) for m in can.LogReader(shared / name)]
    assert [(f.t, f.id, f.data) for f in Log(shared / name)] == theirs


def test_one_capture_in_two_forms_gives_the_same_frames(shared):
    folder = shared / "log-samples"
    assert list(Log(folder / "candump-ta-a.txt")) == list(Log(folder / "candump-l_crlf.log"))
    csv, log = Log(folder / "savvycan_v1.csv"), Log(folder / "candump-l_vehicle.log")
    assert contents(csv) == contents(log)


def test_kinds_in_a_vector_log(shared):
    kinds = Counter(frame.kind for frame in Log(shared / "log-samples/vector_mixed.asc"))
    assert (kinds[Kind.ERROR], kinds[Kind.REMOTE]) == (4, 4)


@pytest.mark.parametrize(
    ("line", "t"),
    [
        ("(1700000000.500000) can0 0106B001#0A01", 1700000000.5),
        ("(1700000000.500000000) can0 0106B001#0A01 R", 1700000000.5),
        ("(0000000001.500000) can0 0106b001#0a01", 1.5),
        ("(1.5) can0 8106B001##10A01  # a note", 1.5),
        ("  can0  0106B001   [2]  0A 01", 0.0),
        (" (1700000000.500000)  can0  0106B001   [2]  0A 01   '0A 1'", 1700000000.5),
        (" (2020-12-19 12:04:45.500000)  can0  0106B001  [02]  0A 01", 1608379485.5),
        (" (000.500000)  can0  TX B -  0106B001   [2]  0A 01", 0.5),
        ("  can0  0106B001   {2}  0A 01   (a note)", 0.0),
        ("  \x1b[31mcan0\x1b[0m  0106B001   [2]  0A 01\x1b[0m", 0.0),
        ("  can0  0106B001   [2]  00001010 00000001", 0.0),
        ("  can0  0106B001   [2]  01`0A", 0.0),
        ("^C\xa0can0\xa00106B001\xa0[2]\xa00A\xa001", 0.0),
    ],
)
def test_candump_forms(tmp_path, line, t):
    expected = LogFrame(t, 1, "can0", 0x106B001, b"\x0a\x01", Kind.EXTENDED)
    assert list(Log(write(tmp_path, line + "\n"))) == [expected]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("00000123#", (0x123, b"", Kind.EXTENDED)),
        ("123#01", (0x123, b"\1", Kind.STANDARD)),
        ("0106B000#R1", (0x106B000, b"", Kind.REMOTE)),
        ("123   [1]  remote request", (0x123, b"", Kind.REMOTE)),
        ("20000040#0000000000000000", (0x40, bytes(8), Kind.ERROR)),
        ("123#1111111111111111_E", (0x123, b"\x11" * 8, Kind.STANDARD)),
        ("123##1" + "11" * 64, (0x123, b"\x11" * 64, Kind.STANDARD)),
    ],
)
def test_kinds_of_frame(tmp_path, text, expected):
    assert contents(Log(write(tmp_path, candump(text)))) == [expected]


def test_error_details_and_dropcount_are_not_unread_lines(tmp_path):
    log, frames = read(
        write(
            tmp_path,
            "  can0  20000044   [8]  00 04 00 00 00 00 60 00   ERRORFRAME\n"
            "\tcontroller-problem{rx-error-warning}\n\tbus-off\n\terror-counter-tx-rx{{96}{0}}\n"
            "DROPCOUNT: dropped 3 CAN frames on 'can0' socket (total drops 3)\n"
            "  can0  0106B000   [1]  07\n\tbus-off\n",
        )
    )
    assert contents(frames)[0] == (0x44, bytes.fromhex("0004000000006000"), Kind.ERROR)
    assert (log.gaps.lines, log.dropped, log.unread.lines) == ([5], 3, [7])


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_as_people_save_it(tmp_path, encoding, line_end):
    saved = CLEAN.lower().replace("\n", line_end).encode(encoding)
    with piped(*(saved[n : n + 1] for n in range(len(saved)))):
        assert list(Log("-")) == list(Log(write(tmp_path, CLEAN)))


@pytest.mark.parametrize(
    "bad",
    [
        "pi@charger:~ $ candump -L can0",
        "(1700000000.000000) can0 01063000#A00F6",
        "(1700000000.000000) can0 0106(1700000000.100000) can0 0106B000#07",
        "(1700000000.0000E1) can0 0106B000#07",
        "(1700000000.000000) can0 0106B000#" + "07" * 9,
        "(2020-19-19 12:04:45.500000)  can0  0106B000   [1]  07",
        "  can0  01063000   [8]  A0 0F",
        "  can0  0106B000   [1]  07 08",
        "\x00" * 300_000,
    ],
    ids=lambda text: text[:60].replace("\0", "0"),
)
def test_a_bad_line_is_reported_and_the_rest_is_read(tmp_path, bad):
    log, frames = read(write(tmp_path, f"{CLEAN}{bad}\n{CLEAN}"))
    assert [frame.line for frame in frames] == [1, 2, 3, 5, 6, 7]
    assert log.unread.lines == [4]
    assert log.warnings()[0].isprintable()


def test_comments_and_blank_lines_pass_in_silence(tmp_path):
    log, frames = read(write(tmp_path, f"# Prüfstand\n\n// two\n{CLEAN}".encode("cp1252")))
    assert (frames[0].line, log.warnings()) == (4, [])


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("", "(1700000000.000000) can0 0106B100#50002A145064"),  # 3 bytes are an older frame
        ("", " (1700000000.000000)  can0  0106B100   [6]  50 00 2A 14 50 64"),
        (SAVVYCAN, "5,0106B100,true,Rx,0,6,50,00,2A,14,50,64"),
        (ASC, "   1.000000 1  106B100x  Rx   d 6 50 00 2A 14 50 64"),
        (TRC, "  1  1000.000 DT 1  0106B100 Rx -  6    50 00 2A 14 50 64"),
    ],
)
def test_a_last_line_cut_anywhere_is_never_a_frame(tmp_path, header, line):
    before = header + line.replace("B100", "B101") + "\n"
    for length in range(len(line) - len(line.lstrip()) + 1, len(line)):
        log, frames = read(write(tmp_path, before + line[:length]))
        assert (len(frames), log.unread.lines) == (1, [before.count("\n") + 1]), line[:length]
    assert len(list(Log(write(tmp_path, before + line)))) == 2


@pytest.mark.parametrize(
    ("earlier", "last", "whole"),
    [("0106B100#50002A", "0106B100#50002B", True), ("123#0102", "123#01", False)],
)
def test_an_earlier_frame_shows_whether_the_last_is_whole(tmp_path, earlier, last, whole):
    assert len(list(Log(write(tmp_path, candump(earlier, last).rstrip())))) == 1 + whole


def screen(stamps):
    return "".join(f" ({t:010.6f})  can0  0106B000   [1]  07\n" for t in stamps)


def test_tz_and_td_are_told_apart(shared, tmp_path):
    times = [frame.t for frame in Log(shared / "logs/target.log")]
    since_start = [round(t - times[0], 6) for t in times]
    steps = [b - a for a, b in zip([0, *since_start], since_start, strict=False)]
    for stamps in since_start, steps:
        assert [frame.t for frame in Log(write(tmp_path, screen(stamps)))] == since_start
        with piped(*screen(stamps).encode().splitlines(keepends=True)):
            assert [frame.t for frame in Log("-")] == since_start


def test_ambiguous_times_ask_for_a_flag(tmp_path):
    path = write(tmp_path, screen([0, 0.1, 0.1, 0.1]))
    with pytest.raises(LogError, match="--times z or --times d"):
        Log(path)
    assert [frame.t for frame in Log(path, times="d")] == [0, 0.1, 0.2, 0.3]
    assert [frame.t for frame in Log(path, times="z")] == [0, 0.1, 0.1, 0.1]


def test_a_frame_without_a_time_takes_its_neighbours(tmp_path):
    log, frames = read(write(tmp_path, f"can0 {STATUS}\n{CLEAN}can0 {STATUS}\n"))
    assert log.timed
    assert (frames[0].t, frames[-1].t) == (frames[1].t, frames[-2].t)


def test_a_pipe_is_read_line_by_line():
    with piped(*CLEAN.encode().splitlines(keepends=True)) as waiting:
        assert [len(waiting) for _ in Log("-")] == [2, 1, 0]


def test_chunk_boundaries_and_the_fast_path_change_nothing(tmp_path, monkeypatch):
    text = candump(*random_frames(1500))
    fast = list(Log(write(tmp_path, text)))
    monkeypatch.setattr(source, "_CHUNK", 1001)
    assert (
        list(Log(write(tmp_path, text)))
        == fast
        == list(Log(write(tmp_path, text.replace("\n", " \n"))))
    )
    assert [frame.line for frame in fast] == list(range(1, 1501))


def test_a_long_screen_log_reads_as_the_same_frames(tmp_path):
    frames = list(Log(write(tmp_path, candump(*random_frames(6000)))))
    lines = [
        f" ({f.t:.6f})  can0  {f.id:08X}   [{len(f.data)}]  {f.data.hex(' ').upper()}\n"
        for f in frames
    ]
    lines[5000] = lines[5000][:-4] + "\n"
    del frames[5000]
    log, again = read(write(tmp_path, "".join(lines)))
    assert (again, log.unread.lines) == (frames, [5001])


def test_one_channel(tmp_path):
    path = write(tmp_path, CLEAN + CLEAN.replace("can0", "can01"))
    assert [frame.line for frame in Log(path, channel="can0")] == [1, 2, 3]
    with pytest.raises(LogError, match="it has can0, can01"):
        Log(path, channel="can1")


@pytest.mark.parametrize(
    "text",
    [
        SAVVYCAN + "1500000,0106B001,true,Rx,0,2,0A,01,\n",
        "Bench 3\n" + SAVVYCAN.replace(",", ";") + '1500000;"106B001";TRUE;Rx;0;2;A;1;;;;;;\n;;;\n',
        ASC + "   1.500000 1  106B001x  Rx   d 2 0A 01\n",
        "base dec  timestamps relative\n 1.0 Start of measurement\n 0.5 1 17215489x Rx d 2 10 1\n",
        TRC + "  1  1500.000 DT 1  0106B001 Rx -  2    0A 01\n",
    ],
)
def test_other_text_formats(tmp_path, text):
    assert [(f.t, f.id, f.data) for f in Log(write(tmp_path, text))] == [
        (1.5, 0x106B001, b"\x0a\x01")
    ]


def test_asc_goes_on_after_a_bad_line(tmp_path):
    good = "   1.5 1  106B000x  Rx   d 1 07\n"
    log, frames = read(write(tmp_path, ASC + good + good.replace("07", "ZZ") + "noise\n" + good))
    assert ([frame.line for frame in frames], log.unread.lines) == ([3, 6], [4, 5])


@pytest.mark.parametrize("suffix", [".asc", ".blf", ".trc", ".log", ".log.gz"])
def test_what_python_can_writes(tmp_path, suffix):
    frames = list(Log(write(tmp_path, candump(*random_frames(5000)))))
    path = tmp_path / f"written{suffix}"
    with can.Logger(path) as logger:
        for f in frames:
            logger(can.Message(timestamp=f.t, arbitration_id=f.id, data=f.data, channel=0))
    log, again = read(path)
    assert (contents(again), log.warnings()) == (contents(frames), [])
    assert again[-1].t - again[0].t == pytest.approx(499.9)

    log, start = read(write(tmp_path, path.read_bytes()[:-1003]))
    assert contents(start) == contents(frames)[: len(start)]
    assert len(start) > 2000
    assert "cut" in log.warnings()[0]


@pytest.mark.parametrize(
    ("nth_object", "offset", "damage", "frames"),
    [(-1, 8, bytes(4), 9), (-1, 6, b"\x09", 9), (6, 16, b"\x09", 5)],
    ids=["an object of size 0", "an unknown header", "an unknown compression"],
)
def test_a_blf_is_read_up_to_its_damage(tmp_path, nth_object, offset, damage, frames):
    path = tmp_path / "written.blf"
    with can.BLFWriter(path, compression_level=0, max_container_size=5 * 48) as writer:
        for t in range(10):
            writer(can.Message(timestamp=1e9 + t, arbitration_id=0x106B000, data=b"\7"))
    content = bytearray(path.read_bytes())
    start = [found.start() for found in re.finditer(b"LOBJ", content)][nth_object] + offset
    content[start : start + len(damage)] = damage
    log, read_frames = read(write(tmp_path, bytes(content)))
    assert len(read_frames) == frames
    assert f"damaged after frame {frames}" in log.warnings()[0]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"Dear Sir,\n", "line 1 is 'Dear Sir,'"),
        (b"PK\x03\x04....", "zip"),
        (b"\x1f\x8b\x08\x00", "gzip"),
        (b"LOGG", "BLF file is cut short"),
        (bytes(500_000), "no line ends"),
        (SAVVYCAN.encode() + b"1.7E+15,123,false,Rx,0,0\n", "whole microseconds"),
        (b"Time Stamp,ID\n", "lacks the column 'extended'"),
        (b";$FILEVERSION=3.0\n", "TRC version '3.0'"),
        (b";$FILEVERSION=2.1\n1 2 DT\n", "header"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unreadable_log_is_named_with_the_cause(tmp_path, content, cause):
    with pytest.raises(LogError, match=f"capture: .*{cause}"):
        Log(write(tmp_path, content))


def test_endless_text_without_frames_is_refused_early():
    with piped(*[b"no frame here\n" * 5000] * 100) as waiting, pytest.raises(LogError):
        Log("-")
    assert len(waiting) > 50


VALID = [
    CLEAN,
    screen([0, 0.1, 0.2, 0.3, 0.4, 0.5]),
    SAVVYCAN + "1500000,0106B001,true,Rx,0,2,0A,01,\n" * 3,
    ASC + "   1.500000 1  106B001x  Rx   d 2 0A 01\n" * 3,
    TRC + "  1  1500.000 DT 1  0106B001 Rx -  2    0A 01\n" * 3,
]
EDITS = st.tuples(
    st.integers(0, 250),
    st.integers(0, 4),
    st.binary(max_size=4) | st.text("0129AEFRx#()[]. ,-\n", max_size=4).map(str.encode),
)


@pytest.mark.parametrize("text", VALID, ids=["log", "screen", "csv", "asc", "trc"])
@given(edits=st.lists(EDITS, min_size=1, max_size=4))
def test_damage_gives_sound_frames_or_a_log_error(text, edits):
    data = bytearray(text.encode())
    for position, length, replacement in edits:
        start = position % len(data)
        data[start : start + length] = replacement
    with piped(bytes(data)), contextlib.suppress(LogError):
        log, frames = read("-")
        lines = [frame.line for frame in frames]
        assert lines == sorted(set(lines))
        assert not set(lines) & set(log.unread.lines)
        assert all(0 <= frame.id < 1 << 29 and len(frame.data) <= 64 for frame in frames)
