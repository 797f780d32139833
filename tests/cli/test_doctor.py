import json

import can
import pytest
from click.testing import CliRunner

from advantics.cli import main
from advantics.protocol import messages as m
from advantics.protocol.codec import encode
from advantics.runtime.buses import to_message
from advantics.runtime.doctor import judge_latency, judge_link, judge_traffic
from tests.processes import Running, eventually
from tests.socketcand import Hub


def link(flags=("UP",), txqlen=10, **data):
    """In the shape of `ip -json -details link show`."""
    data = {"state": "ERROR-ACTIVE", "restart_ms": 100, "bittiming": {"bitrate": 500_000}} | data
    return {"flags": flags, "txqlen": txqlen, "linkinfo": {"info_kind": "can", "info_data": data}}


def worst(findings):
    return max(findings, key=lambda finding: ["ok", "advice", "problem"].index(finding.verdict))


@pytest.mark.parametrize(
    ("details", "verdict", "text"),
    [
        (link(), "ok", "up at 500000 bit/s"),
        ({"flags": ["UP"], "linkinfo": {"info_kind": "vcan"}}, "ok", "vcan"),
        (None, "advice", "iproute2"),
        (link(txqlen=1000), "advice", "txqueuelen 10"),
        (link(flags=()), "problem", "ip link set can0 up"),
        (link(state="BUS-OFF"), "problem", "BUS-OFF"),
        (link(restart_ms=0), "problem", "restart-ms"),
        (link(bittiming={"bitrate": 250_000}), "problem", "must have 500000"),
    ],
)
def test_the_interface(details, verdict, text):
    finding = worst(judge_link("can0", details, 500_000))
    assert (finding.verdict, text in finding.detail) == (verdict, True)


def said(message, pistol=1):
    return to_message(encode(message, pistol))


IDLE = m.ControllerStatus("Waiting_For_PEV")


@pytest.mark.parametrize(
    ("heard", "verdict", "text"),
    [
        ([said(IDLE)], "ok", "Waiting_For_PEV, interface v3.1 to v3.6"),
        ([said(IDLE), said(m.ControllerVersion(4, 7, 2, 0))], "ok", "v3.7, release 4.7.2"),
        ([said(IDLE), said(IDLE, 3)], "advice", "not configured"),
        (
            [said(IDLE), said(m.PowerModulesStatus(0, 0, 0, 0, 0, 0))],
            "advice",
            "already being served",
        ),
        ([said(IDLE), can.Message(is_error_frame=True)], "problem", "1 error frames"),
        ([said(IDLE, 3)], "problem", "the controller has pistol 3"),
        ([can.Message(arbitration_id=0x68009, data=[1])], "problem", "charger_type"),
        ([can.Message(arbitration_id=0x0106B000)], "problem", "among 1 other frames"),
        ([], "problem", "nor is anything else"),
    ],
)
def test_the_traffic(heard, verdict, text):
    finding = worst(judge_traffic(heard, [1]))
    assert (finding.verdict, text in finding.detail) == (verdict, True)


def test_the_latency_is_judged_by_its_worst_case():
    verdicts = [judge_latency([1e-4, 1e-4, worst]).verdict for worst in (0.004, 0.02, 0.03)]
    assert verdicts == ["ok", "advice", "problem"]


def test_it_hears_a_live_controller_and_never_transmits(tmp_path):
    config = tmp_path / "charger.toml"
    config.write_text(
        "[[pistol]]\nmodules = {driver = 'winline', addresses = [0]}\n"
        "insulation.driver = 'controller'"
    )
    with Hub() as hub, Running(tmp_path, "simulate", "demo-realtime", *hub.options()):
        eventually(lambda: hub.frames)
        arguments = ["doctor", "--config", str(config), "--format", "jsonl", *hub.options()]
        result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    findings = {f["subject"]: f for f in map(json.loads, result.stdout.splitlines())}
    assert result.exit_code == 1
    assert "cannot share the controller's bus" in findings["configuration"]["detail"]
    assert findings["pistol 1"]["detail"].endswith("Not_Available, interface v3.7, release 4.7.0")
    assert "of the 25 ms budget" in findings["latency"]["detail"]
    assert all(frame.arbitration_id & 0x8000 for _, frame in hub.frames)
