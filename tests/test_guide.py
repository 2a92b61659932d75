"""The guide's rehearsal and settings work as they are printed."""

import json
import re
import subprocess

import pytest
from msgspec.json import decode

from ctd_worker.config.load import load_config
from ctd_worker.detect.events import Event
from ctd_worker.report import filters, wording
from tests.support.decoding import NOON
from tests.support.system import ROOT

GUIDE = (ROOT / "docs" / "guide.md").read_text()
WARM = 90
# The loop's own clock stands in for the real one, and standard output for the topic.
STAND_INS = f"kcat() {{ cat; }}; sleep() {{ :; }}; date() {{ echo $(({NOON + WARM} + second)); }}\n"


def block(language, holding):
    (text,) = [each for each in re.findall(rf"```{language}\n(.*?)```", GUIDE, re.DOTALL) if holding in each]
    return text


def from_pmacct(second, client):
    ends = {"ip_src": f"198.18.7.{client}", "ip_dst": "203.0.113.10", "port_src": 40_000, "port_dst": 443}
    counts = {"packets": 1, "bytes": 52, "sampling_rate": 2048}
    return json.dumps({**ends, **counts, "ip_proto": "tcp", "timestamp_arrival": f"{NOON + second}.5"})


def test_the_rehearsal_raises_the_alarm_that_is_shown(tmp_path, ctd_worker):
    script = STAND_INS + block("sh", "kcat -P")
    rehearsal = subprocess.run(["sh", "-c", script], capture_output=True, text=True, check=True).stdout
    usual = [from_pmacct(second, client) for second in range(450) for client in range(1, 6)]
    (tmp_path / "flows.json").write_text("\n".join([*usual, rehearsal]))
    (tmp_path / "ctd.toml").write_text(block("toml", "protect"))

    process = ctd_worker("replay", tmp_path / "flows.json", "--config", tmp_path / "ctd.toml", "--sort")
    assert process.wait() == 0
    start, *_, end = events = [decode(line, type=Event) for line in process.stdout.splitlines()]
    assert {event.id for event in events} == {start.id}
    assert (start.victim, start.attacker_count, end.event) == ("192.0.2.99", 100, "end")
    assert f"START  {start.victim}  {wording.vector_name(start.vector)}," in GUIDE
    (match,) = start.filters
    assert f"{filters.in_words(match)}: {filters.verdict(match)}" in GUIDE
    assert f"{filters.expression(start.victim, match)}\n" in GUIDE


@pytest.mark.parametrize("setting", re.findall(r"`(\w+ = [^`]+)`", GUIDE))
def test_a_suggested_setting_is_accepted_and_changes_something(setting, tmp_path):
    (tmp_path / "ctd.toml").write_text(setting)
    assert load_config({"config": tmp_path / "ctd.toml"}, {}) != load_config({}, {})
