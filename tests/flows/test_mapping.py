"""The config file's [mapping] table, and the other input settings."""

import re
import tomllib

import pytest

from ctd_worker.flows.formats.declaration import OPTIONS, ROLES
from ctd_worker.flows.rejects import REASONS
from ctd_worker.flows.settings import InputSettings, format_names
from tests.support.collectors import FLOW, PMACCT
from tests.support.decoding import CLIENT, NOON, SERVER, decode, only_flow, read, rows
from tests.support.goflow2 import packed, protobuf
from tests.support.system import ROOT

ENDS = {"src": "from", "dst": "to"}
MANUAL = (ROOT / "docs" / "inputs.md").read_text()


def test_a_dotted_field_may_be_flat_or_nested():
    mapping = {"src": "a.b.src", "dst": "a.b.dst"}
    ends = {"src": CLIENT, "dst": SERVER}
    values = [
        {"a": {"b": ends}},
        {"a.b.src": CLIENT, "a.b.dst": SERVER},
        {"a": {"b.src": CLIENT}, "a.b": ends},
    ]
    assert rows(decode(*values, mapping=mapping), "src", "dst") == [(CLIENT, SERVER)] * 3


def test_the_first_field_that_is_filled_counts():
    mapping = {"src": ["v4", "v6"], "dst": "to", "packets": ["delta", "total"]}
    values = [
        {"v4": "0.0.0.0", "v6": "2001:db8::1", "to": SERVER, "total": 5},
        {"v6": "2001:db8::2", "to": SERVER, "delta": 2, "total": 5},
    ]
    assert rows(decode(*values, mapping=mapping), "src", "packets") == [
        ("2001:db8::1", 5),
        ("2001:db8::2", 2),
    ]


def test_a_mapping_comes_first_and_the_built_in_formats_still_work():
    swapped = {"src": "dst", "dst": "src"}
    assert rows(decode(FLOW, PMACCT, mapping=swapped), "src") == [(SERVER,), (CLIENT,)]
    assert decode(PMACCT, mapping=swapped, format="mapping").rejects[0].reason == "wrong_format"


def test_a_mapping_can_amend_a_built_in_format():
    assert only_flow(PMACCT, mapping={"based_on": "pmacct", "ts": "timestamp_arrival"})["ts"] == NOON + 5


def test_conditions_choose_the_records():
    mapping = {**ENDS, "only": {"kind": [1, "flow"]}, "skip": {"duplicate": True}}
    extras = [{"kind": 1}, {"kind": "flow", "duplicate": False}, {}, {"kind": 2}, {"duplicate": True}]
    decoded = decode(*[{"from": CLIENT, "to": SERVER, **extra} for extra in extras], mapping=mapping)
    assert (decoded.flows.origin.tolist(), decoded.non_flow) == ([0, 1, 2], 2)


def test_csv_is_mapped_by_its_header_or_by_declared_columns():
    mapping = {**ENDS, "start": "Began", "duration": "Millis", "duration_unit": "ms"}
    line = f"{NOON}|{CLIENT}|{SERVER}|1500"
    declared = {**mapping, "columns": ["Began", "from", "to", "Millis"]}
    for decoded in (
        read(f"BEGAN|From|To|millis\n{line}", mapping=mapping),
        read(line, mapping=declared),
        decode(line, mapping=declared),
    ):
        assert rows(decoded, "ts", "duration", "dst") == [(NOON + 1.5, 1.5, SERVER)]


def test_protobuf_is_mapped_by_field_number():
    mapping = {"encoding": "protobuf", "ts": 1, "src": 4, "dst": 5, "packets": 300}
    value = protobuf({1: NOON, 4: packed(f"::ffff:{CLIENT}"), 5: packed(SERVER), 300: 7})
    assert rows(decode(value, mapping=mapping), "ts", "src", "packets") == [(NOON, CLIENT, 7)]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"mapping": {**ENDS, "pakets": "n"}}, "did you mean 'packets'"),
        ({"mapping": {"src": "from"}}, "`dst`"),
        ({"mapping": {**ENDS, "bytes": 1.5}}, "bytes must be a field's name"),
        ({"mapping": {**ENDS, "bytes": "from"}}, "both as an address"),
        ({"mapping": {**ENDS, "bytes": "to.bytes"}}, "both as a value and as an object"),
        ({"mapping": {**ENDS, "bytes": 'a"b'}}, "holds a quote"),
        ({"mapping": {**ENDS, "only": "flow"}}, "only must be a table"),
        ({"mapping": {**ENDS, "hex_flags": "yes"}}, "true or false"),
        ({"mapping": {**ENDS, "duration_unit": "hours"}}, "choose from s, ms, us, ns"),
        ({"mapping": {**ENDS, "encoding": "protobuf"}}, "no field number"),
        ({"mapping": {**ENDS, "columns": ["from", "n"]}}, "columns must include 'to'"),
        ({"mapping": {**ENDS, "delimiter": "::"}}, "one ASCII character"),
        ({"mapping": {**ENDS, "ignore_lines": "("}}, "no regular expression"),
        ({"mapping": {"based_on": "pmact"}}, "did you mean 'pmacct'"),
        ({"mapping": ENDS, "format": "zeek"}, "would ignore the [mapping]"),
        ({"format": "mapping"}, "needs a [mapping]"),
        ({"format": "goflow"}, "did you mean 'goflow2'"),
        ({"timezone": "berlin"}, "Europe/Berlin"),
        ({"timezone": "../etc"}, "unknown timezone"),
        ({"sampling_rate": 0.01}, "one packet in N"),
        ({"sampling_rate": float("nan")}, "sampling_rate must be"),
        ({"exporter_rates": {"192.0.2.1": 0}}, "192.0.2.1"),
        ({"exclude_exporters": ("192.0.2.300",)}, "neither one address nor a name"),
        ({"exclude_exporters": ("192.0.2.0/24",)}, "neither one address nor a name"),
    ],
)
def test_a_bad_setting_says_what_to_change(settings, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        InputSettings(**settings)


def test_the_manual_names_every_format_key_and_reason():
    assert [name for name in (*format_names(), *ROLES, *OPTIONS, *REASONS) if f"`{name}`" not in MANUAL] == []


def test_the_manuals_mappings_work():
    telegraf, aws = (
        tomllib.loads(block)["mapping"] for block in re.findall(r"```toml\n(.*?)```", MANUAL, re.S)
    )
    fields = {"src": CLIENT, "dst": SERVER, "in_packets": 6, "flow_end_ms": NOON * 1000}
    metric = {"fields": fields, "name": "netflow", "tags": {"source": "192.0.2.1"}, "timestamp": NOON + 1}
    line = f"{NOON - 9} {NOON} {CLIENT} {SERVER} 6 6 900 OK"
    for decoded in (decode(metric, mapping=telegraf), decode(line, mapping=aws)):
        assert rows(decoded, "ts", "src", "packets") == [(NOON, CLIENT, 6)]
