"""A bad record costs only itself, and its refusal says why."""

import contextlib
import gzip
import json
import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ctd_worker.flows import limits
from ctd_worker.flows.decoder import Decoder
from ctd_worker.flows.rejects import REASONS, InputError
from ctd_worker.flows.settings import InputSettings
from tests.support.collectors import CASES, FLOW, GOFLOW_V1_FIELDS, PMACCT
from tests.support.decoding import (
    CLIENT,
    NOON,
    decode,
    encode,
    native,
    only_flow,
    only_reject,
    read,
    rows,
    told,
)
from tests.support.goflow2 import goflow2_protobuf, protobuf

pytestmark = pytest.mark.filterwarnings("error")
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=120)
GOOD = encode(FLOW)
VALUES = [value for _, value, _ in CASES.values()]


def nested(depth):
    return GOOD[:-1] + b', "extra": ' + b"[" * (depth - 1) + b"]" * (depth - 1) + b"}"


BAD = {
    "tombstone": (None, "empty", "tombstone"),
    "empty": (b"", "empty", "empty"),
    "cut short": (GOOD[:-9], "malformed", "broken JSON"),
    "invalid UTF-8": (GOOD.replace(b"198", b"\xff98"), "malformed", "UTF-8"),
    "oversized": (GOOD + b" " * limits.MAX_VALUE_BYTES, "too_large", "1,048,576"),
    "too many records": (
        b'{"src":"::1","dst":"::2"}\n' * (limits.MAX_RECORDS_PER_VALUE + 1),
        "too_large",
        "32,768",
    ),
    "deep": (nested(limits.MAX_NESTING + 1), "too_deep", "700"),
    "only brackets": (b"[" * 500_000, "too_deep", "700"),
    "many empty objects": (b"{}\n" * 300_000, "malformed", "broken JSON"),
    "many crumbs": (b'{"src":1}\n' + b"x\n" * 30_000, "malformed", "broken JSON"),
    "words of a header": ("src 192.0.2.1 dst 192.0.2.2", "unknown_format", "text"),
    "text before JSON": (b"INFO " + GOOD, "unknown_format", "INFO"),
    "many newlines": (b'{"src":' + b"\n" * 500_000, "malformed", "broken JSON"),
    "negative": (native(packets=-1), "bad_counter", "'packets' = -1"),
    "negative in protobuf": (goflow2_protobuf(native(bytes=2**64 - 1)), "bad_counter", "absurd"),
    "NaN": (native(bytes=float("nan")), "bad_counter", "NaN"),
    "NaN as text": (native(bytes="NaN"), "bad_counter", "'NaN'"),
    "wrapped counter": (native(packets=2**32 - 10), "bad_counter", "absurd"),
    "absurd rate": (native(sampling_rate=2**32 - 10), "bad_counter", "sampling_rate"),
    "counter of the wrong kind": (native(packets=[1]), "bad_field", "packets"),
    "true as a counter": (native(packets=True), "bad_field", "packets"),
    "port": (native(dport=65_536), "bad_field", "dport"),
    "address": (native(src="\x1b[31mhost\n"), "bad_address", r"\x1b[31mhost\n"),
    "address length": (protobuf({**GOFLOW_V1_FIELDS, 6: b"12345"}), "bad_address", "'6'"),
    "one empty address": (native(dst=""), "missing_field", "destination"),
    "no destination": ({"event_type": "purge", "ip_src": CLIENT, "packets": 1}, "missing_field", "aggregate"),
    "other JSON": ({"from": CLIENT}, "unknown_format", "'from'"),
    "text": ("hello", "unknown_format", "'hello'"),
    "protobuf cut short": (goflow2_protobuf(FLOW)[:-3], "malformed", "goflow2"),
    "endless protobuf": (b"\x08\x01" * 400_000, "unknown_format", "binary"),
    "goflow2 raw": ({"type": "sflow", "message": {}, "src": "192.0.2.1:9"}, "unknown_format", "-produce=raw"),
    "Avro container": (b"Obj\x01\x04\x14avro.codec", "unsupported_encoding", "Avro"),
    "bare Avro": (b"\x18198.51.100.7\x14192.0.2.10\x0c", "unsupported_encoding", "Avro"),
    "schema registry": (b"\0\0\0\0\x07" + GOOD, "unsupported_encoding", "schema-registry"),
    "schema registry 5": (b"\0\0\0\0\x05\x18" + CLIENT.encode(), "unsupported_encoding", "schema-registry"),
    "NetFlow v5": (struct.pack(">HH68x", 5, 1), "unsupported_encoding", "raw NetFlow"),
    "IPFIX": (struct.pack(">HH60x", 10, 64), "unsupported_encoding", "raw IPFIX"),
    "sFlow": (struct.pack(">II60x", 5, 1), "unsupported_encoding", "raw sFlow"),
    "gzip": (gzip.compress(GOOD, mtime=0), "unsupported_encoding", "gzip"),
    "Akvorado's inlet": (
        protobuf({1: NOON, 2: struct.pack(">HH200x", 9, 1), 3: bytes(16)}),
        "unsupported_encoding",
        "Akvorado",
    ),
    "Akvorado's outlet": (protobuf({1: NOON, 2: 1000, 3: b"\1" * 16}), "unknown_format", "Akvorado"),
    "Azure": ({"flowRecords": {"flowTuples": []}, "time": 1}, "unknown_format", "Azure"),
    "Influx": ("netflow,source=192.0.2.1 in_packets=1u 1", "unsupported_encoding", "Telegraf"),
}


@pytest.mark.parametrize("case", BAD)
@pytest.mark.parametrize("neighbour", [GOOD, goflow2_protobuf(FLOW)], ids=["json", "protobuf"])
def test_a_bad_value_is_refused_alone_with_its_cause(case, neighbour):
    value, reason, cause = BAD[case]
    decoded = decode(neighbour, value, neighbour)
    assert (rows(decoded), decoded.flows.origin.tolist()) == ([FLOW, FLOW], [0, 2])
    (reject,) = decoded.rejects
    assert (reject.origin, reject.reason, reject.value) == (1, reason, encode(value))
    assert cause in reject.detail
    assert reject.detail.isprintable()


def test_nesting_up_to_the_limit_is_read():
    assert only_flow(nested(limits.MAX_NESTING)) == FLOW
    assert only_flow({**FLOW, "note": "[" * 5000}) == FLOW


def test_halves_of_a_record_do_not_join_across_values():
    for whole in (GOOD, goflow2_protobuf(FLOW)):
        decoded = decode(whole[:20], whole[20:])
        assert (len(decoded.flows), len(decoded.rejects) + decoded.non_flow) == (0, 2)


def test_a_bad_line_of_a_value_spares_the_other_lines():
    decoded = decode(b"\n".join([encode(PMACCT), b'{"ip_src": "\0', encode(PMACCT)]))
    assert (rows(decoded), [reject.value for reject in decoded.rejects]) == ([FLOW] * 2, [b'{"ip_src": "\0'])


def test_bad_records_keep_their_places_in_a_large_batch():
    values = [native(packets=at + 1) for at in range(3000)]
    values[7], values[1024], values[2500] = None, b"{", native(packets="many")
    values[1500]["packets"] = "1501"
    decoded = decode(*values)
    assert [reject.origin for reject in decoded.rejects] == [7, 1024, 2500]
    assert (len(decoded.flows), (decoded.flows.packets == decoded.flows.origin + 1).all()) == (2997, True)


@pytest.mark.parametrize("field", ["duration", "sport", "dport", "proto", "tcp_flags"])
@pytest.mark.parametrize("cell", ["NaN", float("nan"), "#VALUE!", True, {"a": 1}, [[]]], ids=repr)
def test_an_unreadable_optional_cell_costs_only_itself_and_is_reported_once(field, cell):
    values = [FLOW, {**FLOW, field: cell}]
    assert rows(decode(*values)) == [FLOW, {**FLOW, field: 0}]
    (warning,) = told(values, values)
    assert f"field '{field}' = " in warning


@pytest.mark.parametrize("blank", ["n/a", "NA", "None", "#N/A", "\\N"])
def test_words_for_no_value_pass_in_silence(blank):
    text = f"src,dst,packets,duration,sport\n{CLIENT},{CLIENT},2,{blank},{blank}\n"
    assert (rows(read(text), "packets", "duration", "sport"), told(text)) == ([(2, 0, 0)], [])


def test_a_blank_count_is_reported():
    (warning,) = told(f"src,dst,pkts,bytes\n{CLIENT},{CLIENT},2,80\n{CLIENT},{CLIENT},n/a,9000\n")
    assert "'pkts' is blank" in warning


@pytest.mark.parametrize("case", CASES)
def test_a_reader_fitted_to_one_producer_takes_no_others_records(case):
    """Each record comes with the keys of the batch's usual one too, and so may have two marks."""
    usual = CASES[case][1]
    if usual.startswith(b'{"'):
        mixed = [encode(json.loads(usual) | json.loads(value)) for value in VALUES if value.startswith(b'{"')]
    else:
        mixed = VALUES
    fitted, unfitted = DECODERS[0], UNFITTED
    fitted.decode([usual])
    unfitted.decode([BINARY])
    assert outcome(fitted.decode(mixed)) == outcome(unfitted.decode(mixed))


def test_a_long_value_is_only_sampled_in_the_detail():
    assert len(only_reject(native(src="x" * 100_000)).detail) < 200


@st.composite
def damaged(draw):
    value = draw(st.sampled_from(VALUES))
    at = draw(st.integers(0, len(value)))
    return value[:at] + draw(st.binary(max_size=3)) + value[at + draw(st.integers(0, 9)) :]


@st.composite
def odd_fields(draw):
    record = json.loads(draw(st.sampled_from([value for value in VALUES if value.startswith(b'{"')])))
    odd = st.sampled_from(["", "-", "nan", "1e999", "1_0", "-0", "0x", "2026-11-01 01:30:00", [], ["a"], {}])
    cells = odd | st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=5)
    return encode(record | draw(st.dictionaries(st.sampled_from(list(record)), cells, max_size=3)))


any_value = st.one_of(st.sampled_from(VALUES), damaged(), odd_fields(), st.binary(max_size=40))
DECODERS = [
    Decoder(InputSettings()),
    Decoder(InputSettings(timezone="America/New_York", exporter_rates={"192.0.2.1": 7})),
    Decoder(
        InputSettings(direction="ingress", interfaces=("3",), firewall_event="update", final_totals=True)
    ),
    Decoder(InputSettings(format="goflow2")),
]


UNFITTED, BINARY = Decoder(InputSettings()), goflow2_protobuf(FLOW)


def outcome(decoded):
    rejects = [(reject.reason, reject.detail, reject.value) for reject in decoded.rejects]
    return rows(decoded), rejects, [None] * decoded.non_flow, [None] * decoded.excluded


@seeded
@given(st.lists(any_value | st.none(), max_size=6), st.sampled_from(DECODERS))
def test_any_value_decodes_the_same_in_any_batch(values, decoder):
    together = decoder.decode(values)
    alone = [outcome(decoder.decode([value])) for value in values]
    assert all(any(parts) for parts in alone)
    assert list(outcome(together)) == [[item for parts in alone for item in parts[at]] for at in range(4)]
    assert all(each.reason in REASONS and each.detail.isprintable() for each in together.rejects)
    flows = together.flows
    assert (flows.src.any(axis=1) & flows.dst.any(axis=1)).all()
    assert ((flows.packets >= 0) & (flows.bytes >= 0) & (flows.packets + flows.bytes < 1e22)).all()
    assert ((flows.duration >= 0) & (flows.duration <= limits.MAX_DURATION) & ~(flows.ts < 0)).all()


@seeded
@given(
    st.sampled_from(
        [b"", b"[", b"\xff\xfe", b"\x1f\x8b", b"ts,src,dst\n", b"#fields\tid.orig_h\tid.resp_h\n"]
    ),
    st.lists(any_value | st.text('0123456789.,;"\t\r #', max_size=30).map(str.encode), max_size=5),
    st.sampled_from([b"\n", b",\n", b""]),
)
def test_any_file_is_read_or_refused_cleanly(head, values, separator):
    data = head + separator.join(values)
    with contextlib.suppress(InputError):
        origins = [reject.origin for reject in read(data).rejects]
        assert origins == sorted(origins)
        assert all(1 <= origin <= len(data) for origin in origins)
