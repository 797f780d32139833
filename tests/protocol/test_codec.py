import math
import random

import pytest

from advantics.protocol import messages as m
from advantics.protocol.codec import decode, encode
from advantics.protocol.identifiers import from_controller, is_legacy, pistol_of
from advantics.protocol.labels import MonitorStatus, PowerFunction, SetpointsMode
from advantics.protocol.layout import DBC_FILE, MalformedFrame, layouts
from powermodules.frame import load_dbc


def test_a_request_on_any_pistol():
    request = m.DCPowerControl(
        PowerFunction.POWER_TRANSFER, 420, -25, 30, SetpointsMode.RANGE, True
    )
    for pistol in range(17):
        frame = encode(request, pistol)
        assert str(frame) == f"{pistol:02X}06B003#68102C0106FF68"
        assert pistol_of(frame.id) == pistol
        assert from_controller(frame.id)
        assert decode(*frame) == request


@pytest.mark.parametrize("layout", layouts().values(), ids=lambda layout: layout.name)
def test_compiled_layouts_equal_cantools_in_both_directions(layout):
    message = load_dbc(DBC_FILE).get_message_by_frame_id(layout.base_id)
    generator = random.Random(layout.base_id)
    assert not is_legacy(layout.base_id)
    for _ in range(100):
        data = generator.randbytes(layout.length)
        expected = {k: getattr(v, "name", v) for k, v in message.decode(data).items()}
        assert layout.values(data) == pytest.approx(expected)

        typed = decode(layout.base_id, data)
        again = encode(typed, 0).data
        assert decode(layout.base_id, again) == typed
        before, after = (message.decode(d, decode_choices=False) for d in (data, again))
        for signal in message.signals:
            if signal.name.startswith("Reserved"):
                assert after[signal.name] == 0
            elif isinstance(getattr(typed, signal.name.lower(), None), bool):
                assert after[signal.name] == (before[signal.name] == 1)
            else:
                assert after[signal.name] == before[signal.name]


def test_older_short_frames_leave_the_missing_signals_unknown():
    assert decode(0x0106B100, bytes([77, 0, 41])) == m.EVBattery(77, 41, None, None, None)
    assert decode(0x0106B101, bytes.fromhex("B80B9411")) == m.EVVoltages(300, 450, None)
    assert encode(m.EVBattery(77, 41), 1).data == bytes([77, 0, 41])


@pytest.mark.parametrize(
    ("can_id", "length"), [(0x0106B003, 6), (0x0106B000, 0), (0x0106B100, 4), (0x0106B400, 7)]
)
def test_a_cut_frame_is_refused(can_id, length):
    with pytest.raises(MalformedFrame, match=f"has {length} of its"):
        decode(can_id, bytes(length))


def test_unknown_identifiers_labels_and_extra_bytes_are_tolerated():
    assert decode(0x0106B0FF, b"\x01") is None
    assert decode(0x0106B000, b"\x63") == m.ControllerStatus(99)
    assert decode(0x0106B000, b"\x07" + bytes(7)) == m.ControllerStatus("Charging")


@pytest.mark.parametrize(
    ("values", "payload"),
    [
        ((-0.3, -5000, -100, 500, True, 512), "0000008000FF01FF"),
        ((1e9, math.inf, 20, 20, False, 99.1), "FFFFFF7F3C3C0031"),
        ((math.nan, math.nan, math.nan, -math.inf, False, math.nan), "0000000000000000"),
    ],
)
def test_encoding_saturates_and_rounds_insulation_down(values, payload):
    assert encode(m.PowerModulesStatus(*values), 1).data.hex().upper() == payload


def test_limits_round_down_but_lose_no_step():
    assert decode(*encode(m.DCPowerParameters(499.99, 0.3, 0.1), 1)) == m.DCPowerParameters(
        499.9, 0.3, 0.1
    )


def test_the_messages_of_v3_7():
    assert decode(0x0106B007, bytes([4, 7, 1, 2])) == m.ControllerVersion(4, 7, 1, "rc")
    assert decode(0x0106B400, (1 << 4 | 1 << 34 | 1 << 35).to_bytes(8, "little")).raised == (
        "InsulationFault",
        "PowerPermitWithdrawn",
    )
    assert decode(0x0106B401, bytes([0x80]) + bytes(7)).raised == ("VehicleCurrentLimit",)
    assert decode(0x0106B402, bytes.fromhex("F401FFFF05000000")) == m.InsulationMonitorStatus(
        500, 65535, MonitorStatus.ALARM
    )
