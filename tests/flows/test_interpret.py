"""Counts, sampling and exporters."""

import pytest

from ctd_worker.flows.native import to_json_lines
from tests.support.collectors import AWS, CASES, FLOW, IPFIXCOL2, NFDUMP, PMACCT
from tests.support.decoding import decode, native, only_flow, read, rows, told
from tests.support.goflow2 import EXPORTER, goflow2_protobuf


def test_a_bare_native_record_is_one_packet():
    unknown = dict.fromkeys(("bytes", "proto", "sport", "dport", "tcp_flags", "duration"), 0)
    assert only_flow(native()) == native(packets=1, **unknown)
    assert only_flow(native(packets=None, proto=None)) == native(packets=1, **unknown)


def test_bytes_without_packets_are_traffic():
    values = native(packets=0, bytes=500), goflow2_protobuf(native(packets=0, bytes=500))
    assert rows(decode(*values), "packets", "bytes") == [(0, 500)] * 2


@pytest.mark.parametrize(("stated", "applied"), [(0, 1), (1, 1), (None, 1), (100, 100), ("100", 100)])
def test_counts_are_scaled_by_the_stated_rate(stated, applied):
    flows = decode(native(packets=2, bytes=80, sampling_rate=stated)).flows
    assert (flows.packets[0], flows.bytes[0], flows.sampling_rate[0]) == (2 * applied, 80 * applied, applied)


@pytest.mark.parametrize(
    "elements",
    [
        {"PacketInterval": 1, "PacketSpace": 999},
        {"PacketInterval": 2, "PacketSpace": 1998},
        {"PacketInterval": 1000},
        {"Size": 2, "Population": 2000},
    ],
)
def test_ipfix_has_several_ways_to_state_a_rate(elements):
    stated = {f"iana:sampling{name}": value for name, value in elements.items()}
    assert only_flow(IPFIXCOL2 | stated)["scaled_by"] == 1000
    (warning,) = told([{"@type": "ipfix.optionsEntry", **stated}])
    assert "1 in 1000" in warning


def test_minus_one_stands_for_no_port():
    assert rows(decode(native(sport=-1, dport=53)), "sport", "dport") == [(0, 53)]


def test_an_exporters_rate_beats_the_override_which_beats_the_record():
    values = [native(sampling_rate=5, exporter=name) for name in ("2001:DB8::0001", "Edge-1", "other", None)]
    decoded = decode(*values, sampling_rate=10, exporter_rates={"2001:db8::1": 100, "edge-1": 1000})
    assert decoded.flows.packets.tolist() == [100, 1000, 10, 10]


def test_counts_that_the_collector_scaled_are_not_scaled_again():
    decoded = decode({**NFDUMP, "sampled": 1}, NFDUMP, sampling_rate=10)
    assert decoded.flows.packets.tolist() == [6, 60]


@pytest.mark.parametrize("settings", [{}, {"sampling_rate": 1000}])
def test_printed_flows_read_back_the_same(settings):
    values = [{**FLOW, "sampling_rate": 100}, native(packets=3e9, sampling_rate=2.5), native(ts=None)]
    printed = to_json_lines(decode(*values, **settings).flows)
    assert printed.count(b"\n") == 3
    assert to_json_lines(read(printed, **settings).flows) == printed


@pytest.mark.parametrize(
    "case",
    [case for case in CASES if case.startswith(("goflow", "pmacct", "nfdump", "filebeat", "fastnetmon"))],
)
def test_an_exporter_can_be_left_out(case):
    _, value, flows = CASES[case]
    left_out = decode(value, exclude_exporters=(EXPORTER,))
    assert (len(left_out.flows), left_out.excluded, left_out.rejects) == (0, 1, [])
    assert rows(decode(value, exclude_exporters=("192.0.2.2",))) == flows


def test_an_aws_interface_is_its_exporter():
    assert decode(AWS, exclude_exporters=("eni-0a1b",)).excluded == 1


def test_faults_of_an_exporter_that_is_left_out_do_not_count():
    decoded = decode({**PMACCT, "packets": -1}, exclude_exporters=(EXPORTER,))
    assert (decoded.excluded, decoded.rejects) == (1, [])


@pytest.mark.parametrize(
    ("name", "number"),
    [
        ("TCP", 6),
        ("IPv6-ICMP", 58),
        ("ICMPv6", 58),
        ("17", 17),
        ("unknown", 0),
        ("GRE", 47),
        ("IPComp", 108),
        ("VRRP", 112),
        ("L2TP", 115),
        ("SCTP", 132),
        ("ROHC", 142),
        ("UDP (17)", 17),
    ],
)
def test_protocol_names(name, number):
    assert only_flow(native(proto=name))["proto"] == number


@pytest.mark.parametrize(
    ("flags", "bits"),
    [("0x12", 18), ("SA", 18), ("FS PA", 27), (".A..S.", 18), ("fin", 1), ("-", 0), (0x112, 18), ([], 0)],
)
def test_flag_spellings(flags, bits):
    assert only_flow(native(tcp_flags=flags))["tcp_flags"] == bits
