"""Ingress from a collector's records, through the commands."""

import json
import re
from pathlib import Path

import pytest

from ctd_worker.config.load import load_config
from ctd_worker.errors import UserError
from tests.support.decoding import NOON, native
from tests.support.goflow2 import goflow2_json

MANUAL = (Path(__file__).parents[2] / "docs" / "inputs.md").read_text()


def records():
    for second in range(140):
        yield json.loads(goflow2_json(native(ts=NOON + second, sampling_rate=1)))
        for bot in range(10 * (second >= 120)):
            flow = native(
                ts=NOON + second, src=f"198.18.0.{bot + 1}", proto=17, sport=123, dport=40_000, bytes=468
            )
            exporter = "192.0.2.1" if bot < 7 else "2001:db8::1"
            yield json.loads(goflow2_json(flow | {"sampling_rate": 8000, "exporter": exporter})) | {
                "in_if": 7,
                "forwarding_status": 64 if second < 125 else 129,
            }


def test_events_name_the_ingress_and_what_inspect_prints_replays_to_the_same(tmp_path, ctd_worker):
    flows, printed, config = tmp_path / "flows.json", tmp_path / "printed.json", tmp_path / "ctd.toml"
    flows.write_text("\n".join(map(json.dumps, records())))
    config.write_text(re.findall(r"```toml\n(\[exporter.*?)```", MANUAL, re.S)[0])

    def output(*arguments):
        process = ctd_worker(*arguments, "--config", config)
        assert process.wait() == 0
        return process.stdout

    printed.write_text(output("inspect", flows))
    events = output("replay", flows)
    assert output("replay", printed) == events
    start, update, *_ = map(json.loads, events.splitlines())
    assert [list(entry.values()) for entry in start["ingress"]] == [
        ["192.0.2.1", 7, 0.7, "edge-1", "transit"],
        ["2001:db8::1", 7, 0.3, None, None],
    ]
    assert start["source_asns"] == [{"asn": 64_500, "share": 1}]
    assert (start["dropped_share"], update["dropped_share"], update["time"]) == (0, 1, "2026-01-15T12:02:10Z")


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ('[exporter.192.0.2.1]\nname = "edge"', "mind the quotes"),
        ('[exporter]\n"192.0.2.1" = "edge"', "must be a table"),
        ("[exporter.edge]\ninterfaces = { 7 = 8 }", "the name of interface"),
        ('[exporter.edge]\nname = "a\\nb"', "one line of text"),
        ('[exporter."2001:db8::1"]\n[exporter."2001:DB8::0001"]', "twice"),
    ],
)
def test_a_wrong_table_of_names_is_refused(tmp_path, text, complaint):
    (tmp_path / "ctd.toml").write_text(text)
    with pytest.raises(UserError, match=complaint):
        load_config({"config": tmp_path / "ctd.toml"}, {})
