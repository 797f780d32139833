import json
import re

import can
import cantools
import pytest
from click.testing import CliRunner

from advantics.cli import main
from advantics.sim.scenario import shipped


def advantics(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


@pytest.mark.parametrize("name", [name for name in shipped() if not name.startswith("demo")])
def test_every_shipped_scenario_completes(name):
    result = advantics("simulate", name, "--format", "jsonl")
    *records, verdict = map(json.loads, result.stdout.splitlines())
    assert (result.exit_code, verdict["problems"]) == (0, [])
    last = [record for record in records if record["type"] == "vehicle"][-1]
    assert last["failure"] is None
    assert last["charged"] > 20
    assert (last["discharged"] > 20) == ("v2g" in name or "discharge" in name)


def test_the_demo_shows_each_phase_and_ends_with_the_session():
    result = advantics("demo")
    assert result.exit_code == 0
    table, session = result.stdout.split("ChargingSession")
    for row in (
        "insulation test     500.0 V",
        "precharge           372.0 V",
        "250.0 A",
        "-100.0 A",
    ):
        assert row in table
    assert re.search(r"sessionEnergyDischarged +19\d{5} mWh", session)
    assert "DYNAMIC_BIDIRECTIONAL" in session


def test_the_vendors_database_reads_a_simulated_log(tmp_path, shared):
    advantics("simulate", "iso15118-2", "--log", tmp_path / "a.log")
    path = shared / "vendor-dbc" / "Advantics_Generic_EVSE_protocol_v3.6.dbc"
    database = cantools.database.load_file(path, encoding="utf-8")
    with can.LogReader(tmp_path / "a.log") as log:
        ours = [frame for frame in log if frame.arbitration_id == 0x01063000]
    statuses = [database.decode_message("Power_Modules_Status", frame.data) for frame in ours]
    assert max(status["Present_Current"] for status in statuses) == 150
    assert max(status["Present_Voltage"] for status in statuses) == 500


@pytest.mark.parametrize(
    ("text", "code", "message"),
    [
        ("[[event]]\ndo = 'module_error'", 1, "the driver raised ModuleFault"),
        ("expect = ['InsulationLow']\nvehicle.stay = 1", 1, "InsulationLow was not raised"),
        ("[[event]]\ndo = 'silence'\nphase = 'pause'", 1, "'silence' never came"),
        (
            "[[event]]\ndo = 'silense'",
            2,
            "event[0].do: unknown value 'silense'; did you mean 'silence'?",
        ),
        ("[[event]]\ndo = 'ocpp'", 2, "'ocpp' needs a value"),
        ("[[event]]\ndo = 'silent_module'\nvalue = 1", 2, "needs a make of module"),
        ("expect = ['Emergency']", 2, "did you mean 'EmergencyStop'?"),
        ("vehicle.min_voltage = 500", 2, "min_voltage must be below max_voltage"),
        ("modules.driver = 'infy'", 2, "modules.driver"),
    ],
)
def test_a_scenario_that_fails_or_is_wrong(tmp_path, text, code, message):
    (tmp_path / "s.toml").write_text(text)
    result = advantics("simulate", tmp_path / "s.toml")
    assert result.exit_code == code
    assert message in result.output


def test_mistakes_on_the_command_line(tmp_path):
    assert "did you mean 'chademo'?" in advantics("simulate", "chademmo").stderr
    result = advantics("simulate", "din", "--log", tmp_path / "no" / "a.log")
    assert (result.exit_code, "cannot write" in result.stderr) == (2, True)
