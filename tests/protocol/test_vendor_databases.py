"""Our DBC and codec against the vendor's own databases."""

import random

import cantools
import pytest

from advantics.protocol.codec import decode
from advantics.protocol.identifiers import is_legacy
from advantics.protocol.layout import DBC_FILE, layouts
from powermodules.frame import load_dbc

VERSIONS = ["v3.1", "v3.2", "v3.3", "v3.5", "v3.6"]


def vendor(shared, version):
    path = shared / "vendor-dbc" / f"Advantics_Generic_EVSE_protocol_{version}.dbc"
    return cantools.database.load_file(path, encoding="latin-1")


def comparable(message, version):
    # Later versions gave reserved bits a use, so only the newest must agree on those.
    return [s for s in message.signals if s.name != "Reserved" or version == VERSIONS[-1]]


def shape(signal):
    keys = ("start", "length", "byte_order", "is_signed", "is_float", "scale", "offset")
    return {key: getattr(signal, key) for key in keys}


def labels(signal):
    return {raw: str(label) for raw, label in (signal.choices or {}).items()}


@pytest.mark.parametrize("version", VERSIONS)
def test_every_signal_has_the_vendors_layout(shared, version):
    for theirs in vendor(shared, version).messages:
        ours = load_dbc(DBC_FILE).get_message_by_frame_id(theirs.frame_id)
        layout = layouts()[theirs.frame_id]
        assert ours.name == theirs.name
        assert ours.is_extended_frame
        assert theirs.length in (layout.length, layout.legacy_length)
        for signal in comparable(theirs, version):
            mine = ours.get_signal_by_name(signal.name)
            assert shape(mine) == shape(signal), (theirs.name, signal.name)
            assert labels(signal).items() <= labels(mine).items()
        if version == VERSIONS[-1]:
            assert {s.name: labels(s) for s in ours.signals} == {
                s.name: labels(s) for s in theirs.signals
            }


@pytest.mark.parametrize("version", VERSIONS)
def test_random_payloads_decode_as_the_vendors_database_does(shared, version):
    generator = random.Random(15118)
    for theirs in vendor(shared, version).messages:
        for _ in range(100):
            data = generator.randbytes(theirs.length)
            numbers = theirs.decode(data, decode_choices=False)
            values = layouts()[theirs.frame_id].values(data)
            typed = decode(theirs.frame_id, data)
            for signal in comparable(theirs, version):
                number, value = numbers[signal.name], values[signal.name]
                if number in labels(signal):
                    assert value == labels(signal)[number]
                elif not isinstance(value, str):  # else a label that a later version added
                    assert value == pytest.approx(number)
                if signal.name != "Reserved":
                    field = getattr(typed, signal.name.lower())
                    assert field == (number == 1 if isinstance(field, bool) else value)


@pytest.mark.parametrize("version", ["v2.7", "v3"])
def test_older_interfaces_are_recognised_and_not_decoded(shared, version):
    for message in vendor(shared, version).messages:
        for pistol in (0, 1):
            can_id = pistol << 24 | message.frame_id
            assert is_legacy(can_id)
            assert decode(can_id, bytes(message.length)) is None
