"""Where a record's traffic entered, and what the router did with it."""

import json

import pytest

from ctd_worker.flows.native import to_json_lines
from tests.support import collectors
from tests.support.decoding import CLIENT, NOON, SERVER, decode, native, read, rows, told
from tests.support.goflow2 import goflow2_json, packed, protobuf

PATH = ("in_interface", "src_as", "forwarding_status")
DISCARDED = 0x4000_0000 + 258
SFLOW, IPFIX = 1, 4


def goflow2(**fields):
    return json.loads(goflow2_json(native())) | fields


def binary(kind, fields):
    return protobuf({1: kind, 6: packed(CLIENT), 7: packed(SERVER), 10: 1, 112: NOON * 10**9} | fields)


def nested(record, key, **fields):
    return record | {key: record[key] | fields}


@pytest.mark.parametrize(
    "value",
    [
        native(in_if="7", src_asn="AS64500", forwarding_status="Dropped"),
        native(in_interface=7, src_as=64_500, out_interface=DISCARDED),
        goflow2(in_if=7, forwarding_status=130),
        goflow2(in_if=7, type="SFLOW_5", out_if=DISCARDED),
        binary(IPFIX, {18: 7, 14: 64_500, 24: 128}),
        binary(SFLOW, {18: 7, 14: 64_500, 19: DISCARDED}),
        collectors.PMACCT | {"iface_in": 7, "as_src": 64_500, "fwd_status": "129"},
        collectors.PMACCT | {"iface_in": 7, "as_src": 64_500, "iface_out": DISCARDED},
        nested(collectors.TELEGRAF_IPFIX, "fields", in_snmp=7, bgp_src_as=64_500, fwd_status="dropped"),
        nested(collectors.LOGSTASH, "netflow", input_snmp=7, src_as=64_500, forwarding_status={"status": 2}),
        nested(
            collectors.FILEBEAT,
            "netflow",
            ingress_interface=7,
            bgp_source_as_number=64_500,
            forwarding_status=129,
        ),
    ],
)
def test_a_dropped_record_counts_and_tells_its_path(value):
    assert rows(decode(value), *PATH)[0] == (7, 64_500, "dropped")


@pytest.mark.parametrize(
    ("kind", "fields", "status"),
    [
        (IPFIX, {24: 64}, "forwarded"),
        (IPFIX, {24: 195}, "forwarded"),
        (IPFIX, {24: 2, 19: 9}, None),
        (IPFIX, {19: DISCARDED}, None),
        (SFLOW, {19: 9}, "forwarded"),
        (SFLOW, {19: 1_285_816_721}, "forwarded"),
        (SFLOW, {19: 0x8000_0002}, "forwarded"),
        (SFLOW, {19: 0x3FFF_FFFF}, None),
        (SFLOW, {}, None),
    ],
)
def test_only_what_an_exporter_says_is_known(kind, fields, status):
    assert rows(decode(binary(kind, fields)), "forwarding_status") == [(status,)]


@pytest.mark.parametrize("bad", [-5, 2**40, {"a": 1}, None])
def test_a_senseless_path_is_unknown_and_its_record_counts(bad):
    assert rows(decode(native(**dict.fromkeys(PATH, bad))), *PATH) == [(None, None, None)]


def test_an_as_number_with_a_dot_is_not_taken_for_another():
    assert rows(decode(native(src_as="1.10")), "src_as") == [(None,)]


def test_an_unreadable_status_is_reported():
    (warning,) = told([native(forwarding_status="maybe")])
    assert "is no forwarding status" in warning


def test_paths_read_back_from_what_inspect_prints():
    values = [native(in_interface="Eth0/1", exporter="Edge"), goflow2(forwarding_status=64), native()]
    printed = to_json_lines(decode(*values).flows)
    assert rows(read(printed), "exporter", *PATH) == [
        ("edge", "Eth0/1", None, None),
        ("192.0.2.1", 3, 64_500, "forwarded"),
        (None, None, None, None),
    ]


def test_answers_do_not_take_the_path_of_their_requests():
    mapping = {"based_on": "native", "reverse_packets": "back", "equal_answers": True}
    value = native(packets=1, back=3, exporter="edge", in_interface=7, src_as=1, forwarding_status=128)
    assert rows(decode(value, mapping=mapping), "exporter", *PATH)[1] == ("edge", None, None, None)


def test_sflow_is_told_from_ipfix_of_the_same_exporter():
    assert rows(decode(binary(SFLOW, {}), binary(IPFIX, {})), "from_header") == [(True,), (None,)]
