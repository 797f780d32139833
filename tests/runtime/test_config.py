import re
from pathlib import Path

import pytest
from click.testing import CliRunner
from msgspec import inspect

from advantics.cli import main
from advantics.cli.run import select_pistols
from advantics.runtime.assembly import Assembly
from advantics.runtime.config import Config, load_config
from advantics.sim.scenario import Action, Phase, Scenario
from powermodules.options import OptionError

DOCS = Path(__file__).parents[2] / "docs"
EXAMPLE = CliRunner().invoke(main, ["run", "--example", "config"]).output


def load(tmp_path, content):
    path = tmp_path / "charger.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_config(path)


def assemble(config, indices=(), simulated=False):
    assembly = Assembly(config.bus, float)
    for where, pistol in select_pistols(config, indices, simulated).items():
        assembly.add_configured(pistol, where)
    return assembly


def test_the_example_works_with_or_without_its_commented_keys(tmp_path):
    assembly = assemble(load(tmp_path, EXAMPLE))
    assert [bus.channel for bus in assembly.buses.values()] == ["can0", "can1"]
    assert not assembly.station().pistols[1].core.settings.limits.bidirectional
    full = load(tmp_path, re.sub(r"(?m)^# (\w+ = |\[)", r"\1", EXAMPLE))
    assert (full.realtime_priority, full.recorder.directory) == (50, "/var/log/advantics")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_a_file_as_editors_save_it(tmp_path, encoding, newline):
    saved = EXAMPLE.replace("\n", newline).encode(encoding)
    assert load(tmp_path, saved) == load(tmp_path, EXAMPLE)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "[[pistol]]\nlimits.max_curent = 5",
            "pistol[0].limits.max_curent: unknown key; did you mean 'max_current'?",
        ),
        ("[BUS]", "BUS: unknown key; did you mean 'bus'?"),
        ("colour = 1", "choose from bus, pistol,"),
        ("[pistol]\nindex = 1", "begin each one with [[pistol]]"),
        (
            "[[pistol]]\nlimits.max_power = '60 kW'",
            "max_power: expected a number, got text in quotes",
        ),
        ("[[pistol]]\nlimits.max_power = nan", "max_power: expected a number, got nan"),
        ("[[pistol]]\nlimits.max_current = 0", "max_current: expected a number > 0"),
        ("[[pistol]]\nlimits.precharge_current = 3", "<= 2"),
        ("[[pistol]]\nindex = 17", "index: expected a whole number <= 16"),
        ("[[pistol]]\n[[pistol]]", "2 [[pistol]] tables have index 1"),
        ("[recorder]", "recorder: add the key 'directory'"),
        ("My charger\n[bus]", "line 1"),
        ("bus.channel = \u201ccan0\u201d", "replace curly quotes"),
        ("\n# 70 \u00b0C".encode("cp1252"), "line 2 is not UTF-8"),
        ("[bus]".encode("utf-16-le"), "UTF-16 without a byte-order mark"),
        ("a = " + "[" * 5000, "too deeply"),
        ("#" * 300_000, "larger than 256 KiB"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_mistake_is_named_with_its_file(tmp_path, content, message):
    with pytest.raises(OptionError, match=f"charger.toml: .*{re.escape(message)}"):
        load(tmp_path, content)


def test_real_modules_need_a_named_monitor(tmp_path):
    config = load(tmp_path, "[[pistol]]\nmodules = {driver = 'infypower', addresses = [0]}")
    with pytest.raises(OptionError, match=r"pistol\[0\].insulation: name the insulation monitor"):
        assemble(config)


def test_each_monitor_needs_a_serial_port_of_its_own(tmp_path):
    pistol = (
        "[[pistol]]\nindex = {0}\nmodules = {{driver = 'infypower', addresses = [{0}]}}\n"
        "insulation = {{driver = 'dold-rn5893', address = {0}, port = '/dev/tty{1}'}}\n"
    ).format
    assert len(assemble(load(tmp_path, pistol(1, "A") + pistol(2, "B"))).station().pistols) == 2
    message = "pistol[1].insulation.port: /dev/ttyA is already in pistol[0].insulation.port"
    with pytest.raises(OptionError, match=re.escape(message)):
        assemble(load(tmp_path, pistol(1, "A") + pistol(2, "A")))


def test_simulated_modules_replace_the_hardware_and_keep_the_limits(tmp_path):
    assembly = assemble(load(tmp_path, EXAMPLE), (1, 2), simulated=True)
    first, second = (pistol.core.settings for pistol in assembly.station().pistols.values())
    assert len(assembly.buses) == 1
    assert first.limits.max_current == 200
    assert (second.limits.bidirectional, second.output_contactors) == (True, True)
    with pytest.raises(OptionError, match="with index 2, only 1"):
        assemble(load(tmp_path, EXAMPLE), (2,))


def test_modules_may_share_the_controllers_bus(tmp_path):
    assert len(assemble(load(tmp_path, EXAMPLE.replace("can1", "can0"))).buses) == 1


def keys(info):
    for member in getattr(info, "types", ()):
        yield from keys(member)
    if hasattr(info, "item_type"):
        yield from keys(info.item_type)
    for field in getattr(info, "fields", ()):
        yield field.name
        yield from keys(field.type)


def test_the_manual_names_every_key():
    manual = "".join(page.read_text() for page in DOCS.glob("*.md"))
    names = {*keys(inspect.type_info(Config)), *keys(inspect.type_info(Scenario)), *Action, *Phase}
    assert {name for name in names if not re.search(rf"[`\[.\"]{name}[`\].\"]", manual)} == set()
