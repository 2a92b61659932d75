"""The config file's [mapping] table, and the other input settings."""

import re
import tomllib

import pytest

from ctd_worker.flows.formats.declaration import OPTIONS, ROLES, known_formats
from ctd_worker.flows.rejects import REASONS
from ctd_worker.flows.settings import InputSettings, format_names
from tests.support.collectors import FILEBEAT, FLOW, PMACCT, ZEEK
from tests.support.decoding import CLIENT, NOON, SERVER, decode, only_flow, read, rows
from tests.support.goflow2 import packed, protobuf, with_prefix
from tests.support.system import ROOT

ENDS = {"src": "from", "dst": "to"}
PAGES = ("inputs", "collectors")
MANUAL = "".join((ROOT / "docs" / f"{page}.md").read_text() for page in PAGES)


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
        ({"interfaces": ("192.0.2.1=",)}, "write 7 or 192.0.2.1=7"),
        ({"interfaces": ("192.0.2=7",)}, "neither one address nor a name"),
        ({"direction": "up"}, "ingress or egress"),
    ],
)
def test_a_bad_setting_says_what_to_change(settings, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        InputSettings(**settings)


def test_the_manual_names_every_format_key_and_reason():
    assert [name for name in (*format_names(), *ROLES, *OPTIONS, *REASONS) if f"`{name}`" not in MANUAL] == [
        "auto"
    ]
    assert "`--format auto`" in MANUAL


def test_the_manual_marks_the_formats_that_count_answers():
    formats = known_formats()
    producers = re.findall(
        r"(?m)^\| ([^|]*): (`[^|]*) \|", MANUAL.partition("## Known formats")[2].partition("\n## ")[0]
    )
    assert len(producers) > 15
    for producer, names in producers:
        its = [each for each in formats if f"`{each.name}`" in names]
        assert ("⇄" in producer) == any(each.roles["reverse_bytes"] for each in its), producer


def test_flags_from_another_field_do_not_inherit_the_bases_notation():
    decoded = decode({**ZEEK, "history": "Sr", "bits": 24}, mapping={"based_on": "zeek", "tcp_flags": "bits"})
    assert decoded.flows.tcp_flags.tolist() == [24, 24]


def test_the_manuals_mappings_work_on_their_producers_records():
    google, aws, akvorado = (
        tomllib.loads(block)["mapping"] for block in re.findall(r"```toml\n(\[mapping.*?)```", MANUAL, re.S)
    )
    connection = {"src_ip": CLIENT, "dest_ip": SERVER, "src_port": 40_000, "dest_port": 443, "protocol": 6}
    payload = {"connection": connection, "bytes_sent": "900", "packets_sent": "6"}
    payload |= {"start_time": "2026-01-15T12:00:01.000000000Z", "end_time": "2026-01-15T12:00:04.000000000Z"}
    entries = [{"insertId": "a", "jsonPayload": {**payload, "reporter": end}} for end in ("SRC", "DEST")]
    assert rows(decode(*entries, mapping=google)) == [{**FLOW, "tcp_flags": 0}]

    line = f"{NOON + 1} {NOON + 4} {CLIENT} {SERVER} 6 6 900 OK"
    assert rows(decode(line, mapping=aws)) == [{**FLOW, "sport": 0, "dport": 0, "tcp_flags": 0}]

    exporter, src, dst = (packed(f"::ffff:{address}") for address in ("192.0.2.1", CLIENT, SERVER))
    fields = {1: NOON + 4, 2: 3, 3: exporter, 4: b"edge", 10: src, 11: dst, 12: 24, 20: b"FR"}
    message = protobuf(fields | {44: 6, 45: 40_000, 46: 443, 47: 300, 48: 2, 49: 18})
    expected = {**FLOW, "duration": 0, "scaled_by": 3}
    assert rows(decode(message, with_prefix(message), mapping=akvorado)) == [expected] * 2


def amendment(base):
    """The keys that the manual tells one to set with this `based_on`."""
    (keys,) = re.findall(rf'`(based_on = "{base}")` and `(.*?)`', MANUAL.replace("\n", " "))
    return tomllib.loads("\n".join(keys))


def test_the_manuals_amendments_work_on_their_producers_records():
    stitched = {key: value for key, value in PMACCT.items() if not key.startswith(("timestamp", "stamp"))}
    stitched |= {"timestamp_min": NOON + 1, "timestamp_max": NOON + 86_400}
    assert rows(decode(stitched, mapping=amendment("pmacct")), "ts") == [(NOON + 1,)]

    interim = {**FILEBEAT, "flow": {"final": False}}
    assert rows(decode(interim)) == []
    assert rows(decode(interim, mapping=amendment("packetbeat")), "packets") == [(6,), (4,)]
