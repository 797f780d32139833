"""Small logs for the tests of reading and decoding."""

import random

import pytest

from advantics.logs.reading import Log
from advantics.protocol.layout import layouts

STATUS = "0106B000#07"
REQUEST = "0106B003#68102C01000048"  # 420 V, 30 A, Power_Transfer, contactors closed
REPLY = "01063000#A00F06FF3C3C0164"  # 400 V, -25 A


def candump(*frames, start=1700000000.0):
    return "".join(f"({start + n / 10:.6f}) can0 {frame}\n" for n, frame in enumerate(frames))


def random_frames(count, seed=0):
    """Every message at every valid length, on several pistols, with any payload."""
    rng = random.Random(seed)
    shapes = [
        (layout.base_id, length)
        for layout in layouts().values()
        for length in sorted({layout.length, layout.legacy_length or 8, 8})
    ]
    return [
        f"{rng.choice([0, 1, 2, 16]) << 24 | base:08X}#{rng.randbytes(length).hex().upper()}"
        for base, length in (shapes[n % len(shapes)] for n in range(count))
    ]


def nearly(value):
    """cantools multiplies by 0.1 where we divide by 10, so a float's last digit may differ."""
    if value is None or isinstance(value, str):
        return value
    return pytest.approx(value, rel=1e-15, nan_ok=True)


def write(folder, content, name="capture"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def read(path, **options):
    log = Log(path, **options)
    return log, list(log)
