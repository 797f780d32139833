"""MASH's test cases TC-CHRG-001 to 010, and its CBOR form."""

import cbor2
import pytest

from advantics.session import commands as c
from advantics.session.charging_session import (
    ChargingMode,
    ChargingSession,
    ChargingState,
    EvDemandMode,
    EvIdentification,
    EvIdType,
)
from tests.session.bay import V2G, Bay

# The specification's V2G example.
EXAMPLE = {
    1: 4, 2: 12347, 10: 8000000, 11: 3500000,
    20: [{"type": 0, "value": "PCID-VW-2024-ABC123"}, {"type": 4, "value": "WVWZZZ3CZWE123456"}],
    30: 72, 31: 82000000, 40: 4, 41: -26240000, 42: 22960000, 43: -8200000,
    50: -16400000, 51: 8200000, 52: True,
}  # fmt: skip


def test_001_states_of_a_whole_charge():
    bay = Bay(vehicle={"stay": 5}).finish()
    assert bay.states == [
        "NOT_PLUGGED_IN",
        "NO_DEMAND",
        "DEMAND",
        "CHARGING",
        "SESSION_COMPLETE",
        "NOT_PLUGGED_IN",
    ]


def test_002_start_session():
    session = ChargingSession(session_end_time=5, session_energy_charged=7)
    session.start_session(12345, 1706180400)
    values = session.by_id()
    assert [values[id_] for id_ in (1, 2, 3, 4, 10, 11)] == [1, 12345, 1706180400, None, 0, 0]
    assert session.is_plugged_in


def test_003_end_session_keeps_the_counters():
    session = ChargingSession.from_ids(EXAMPLE)
    session.end_session(1706184000)
    assert not session.is_plugged_in
    assert [session.by_id()[id_] for id_ in (1, 4, 10, 11)] == [0, 1706184000, 8000000, 3500000]


@pytest.mark.parametrize(
    ("vehicle", "mode"),
    [
        ({"protocol": "din"}, EvDemandMode.NONE),
        ({"protocol": "iso15118-2"}, EvDemandMode.SCHEDULED),
        ({"protocol": "iso15118-20"}, EvDemandMode.SCHEDULED),
        ({"protocol": "iso15118-20", "mode": "range"}, EvDemandMode.DYNAMIC),
        (V2G, EvDemandMode.DYNAMIC_BIDIRECTIONAL),
        (V2G | {"protocol": "chademo"}, EvDemandMode.DYNAMIC_BIDIRECTIONAL),
    ],
)
def test_004_demand_mode(vehicle, mode):
    assert Bay(vehicle=vehicle).until("CHARGING").session.by_id()[40] == mode


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, True),
        ({50: 1}, False),
        ({50: None}, False),
        ({51: 0}, True),
        ({51: -1}, False),
        ({51: None}, False),
        ({43: 0, 52: False}, True),
        ({43: 1, 52: False}, False),
        ({43: 1, 52: True}, True),
        ({43: None, 52: True}, True),
        ({43: None, 52: False}, False),
        ({43: 1, 52: None}, False),
    ],
)
def test_005_can_discharge(changes, expected):
    assert ChargingSession.from_ids(EXAMPLE | changes).can_discharge is expected


def test_006_no_discharge_when_the_minimum_request_is_zero():
    assert not ChargingSession.from_ids(EXAMPLE | {50: 0}).can_discharge


def test_007_only_a_supported_mode_is_taken():
    bay = Bay().do(c.SetSurplus(5_000_000)).run(0.2)
    assert bay.session.supports_mode(ChargingMode.PV_SURPLUS_ONLY)
    assert not bay.session.supports_mode(ChargingMode.SCHEDULED)
    assert bay.ask(c.SetChargingMode(1)) == {"success": True, "activeMode": 1}
    for mode in (4, 3, 9):
        result = bay.ask(c.SetChargingMode(mode, start_delay=9))
        assert (result["success"], result["activeMode"]) == (False, 1)
        assert result["reason"]
    assert (bay.run(0.2).session.charging_mode, bay.session.start_delay) == (1, 0)
    assert ChargingSession(supported_charging_modes=()).supports_mode(ChargingMode.OFF)


def test_008_delays_take_effect():
    bay = Bay(vehicle=V2G).charging().do(c.SetSurplus(0, 3600))
    bay.do(c.SetChargingMode(1, start_delay=20, stop_delay=30))
    assert bay.run(29).power == pytest.approx(1000, rel=0.1)
    assert bay.run(2).power == 0
    bay.do(c.SetSurplus(8_000_000, 3600))
    assert bay.run(19).power == 0
    assert bay.run(3).power == pytest.approx(8000, rel=0.02)
    assert (bay.session.start_delay, bay.session.stop_delay) == (20, 30)


def test_009_several_identifications_are_kept():
    session = ChargingSession.from_cbor(ChargingSession.from_ids(EXAMPLE).to_cbor())
    assert session.ev_identifications == (
        EvIdentification(EvIdType.PCID, "PCID-VW-2024-ABC123"),
        EvIdentification(EvIdType.VIN, "WVWZZZ3CZWE123456"),
    )


def test_010_energy_counts_in_both_directions():
    bay = Bay(vehicle=V2G).charging().do(c.SetSetpoint(0, None, 20_000_000))
    assert bay.run(30).session.is_discharging
    bay.do(c.Stop()).finish()
    (seen,) = bay.simulation.controller.outcomes  # the controller's own sum of our status frames
    assert bay.session.session_energy_charged == pytest.approx(seen.charged * 1000, rel=0.01)
    assert bay.session.session_energy_discharged == pytest.approx(seen.discharged * 1000, rel=0.01)
    assert seen.discharged == pytest.approx(20_000 * 30 / 3600, rel=0.03)


def test_cbor_has_integer_keys_and_the_specified_values():
    encoded = cbor2.loads(ChargingSession.from_ids(EXAMPLE).to_cbor())
    assert {id_: encoded[id_] for id_ in EXAMPLE} == EXAMPLE
    assert (encoded[71], encoded[3], len(encoded)) == ([0], None, 27)


def test_modes_are_read_from_a_byte_string_too():
    session = ChargingSession.from_ids({71: b"\x00\x01\x02\x03", 999: 1})
    assert session.supported_charging_modes == tuple(ChargingMode)[:4]


@pytest.mark.parametrize("data", [b"", b"\x01", cbor2.dumps({1: 99}), cbor2.dumps({10: "x"})])
def test_what_is_no_session_is_refused(data):
    with pytest.raises(ValueError, match=r"^not "):
        ChargingSession.from_cbor(data)


def test_a_fault_counts_as_plugged_in():
    assert ChargingSession(state=ChargingState.FAULT).is_plugged_in
