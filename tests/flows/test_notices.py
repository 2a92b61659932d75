"""No field that matters is ignored in silence, and a refusal blames no producer without evidence."""

import logging
import tomllib

import pytest

from ctd_worker.flows.rejects import InputError
from tests.support import collectors
from tests.support.collectors import CASES, FLOW
from tests.support.decoding import CLIENT, NOON, SERVER, native, only_flow, only_reject, read, rows, told


def guessed_mapping(message):
    return tomllib.loads(message[message.rindex("mapping = {") :])["mapping"]


def test_sound_records_bring_no_warning():
    values = [value for case, (_, value, _) in CASES.items() if case != "suricata netflow"]
    assert told([*values, native()]) == []


@pytest.mark.parametrize(
    "batch",
    [[FLOW, native(frames=9, volume=900)], f"src,dst,frames,volume\n{CLIENT},{SERVER},9,900\n"],
    ids=["json", "csv"],
)
def test_records_without_counts_name_their_unread_fields_once(batch):
    (warning,) = told(batch, batch)
    assert "no packet count and no byte count and no protocol" in warning
    assert "'frames', 'volume'" in warning


@pytest.mark.parametrize("field", ["FlowSamplingRate", "out_bytes"])
def test_an_unread_field_that_looks_like_an_unfilled_role_is_named(field):
    (warning,) = told([{**FLOW, field: 100, "vlan": 5}])
    assert (field in warning, "vlan" in warning) == (True, False)


def test_a_mapping_that_misses_telegrafs_sampling_brings_a_warning():
    mapping = {"src": "fields.src", "dst": "fields.dst", "packets": "fields.in_total_packets"}
    (warning,) = told([collectors.TELEGRAF_SFLOW], mapping=mapping)
    assert "fields.sampling_interval" in warning


def test_a_rate_in_an_option_record_brings_a_warning_unless_one_is_set():
    batch = [collectors.logstash(sampling_interval=512), collectors.LOGSTASH]
    (warning,) = told(batch)
    assert ("1 in 512" in warning, told(batch, sampling_rate=512)) == (True, [])


def test_an_unknown_protocol_name_is_reported():
    (warning,) = told([{**FLOW, "proto": "QUIC"}])
    assert "'QUIC' is no known IP protocol" in warning


def test_each_roles_field_is_told_until_nothing_is_new():
    first, second = told([native(pkts=2)], [native(pkts=3)], [native(packets=4)], level=logging.INFO)
    assert first == "native fields: src from 'src', dst from 'dst', ts from 'ts', packets from 'pkts'"
    assert "packets from 'packets'" in second


def test_unknown_json_gets_a_mapping_that_reads_it():
    value = {"peer": {"fromAddr": CLIENT, "toAddr": SERVER}, "nPackets": 6, "flowEnd": NOON, "l4Proto": "udp"}
    flow = only_flow(
        {**value, "ipProto": "udp"}, mapping=guessed_mapping(only_reject({**value, "ipProto": 0}).detail)
    )
    assert [flow[key] for key in ("src", "dst", "packets", "ts", "proto")] == [CLIENT, SERVER, 6, NOON, 17]


def test_an_unknown_header_gets_a_mapping_that_reads_it():
    text = f"Date first seen,Src IP Addr,Dst IP Addr,Dst Pt,Packets\n{NOON},{CLIENT},{SERVER},443,6\n"
    with pytest.raises(InputError) as refusal:
        read(text)
    decoded = read(text, mapping=guessed_mapping(str(refusal.value)))
    assert rows(decoded, "ts", "dst", "dport", "packets") == [(NOON, SERVER, 443, 6)]


@pytest.mark.parametrize(
    ("src", "dst"),
    [
        ("SrcAddr", "DstAddr"),
        ("src_addr", "dst_addr"),
        ("source_ip", "destination_ip"),
        ("srcaddr", "dstaddr"),
    ],
)
def test_address_names_alone_blame_no_producer(src, dst):
    (in_file,) = read(f"{src},{dst},Frames\n{CLIENT},{SERVER},3\n").rejects
    for reject in (in_file, only_reject({src: CLIENT, dst: SERVER, "Frames": 3})):
        assert reject.detail.startswith("generic record has no counts")
        assert ("'Frames'" in reject.detail, guessed_mapping(reject.detail)["src"]) == (True, src)


def test_a_time_under_a_name_that_its_producer_does_not_use_is_named():
    (warning,) = told(
        [{"ts": 1, "ip_src": CLIENT, "ip_dst": SERVER, "packets": 1, "bytes": 9, "ip_proto": 6}]
    )
    assert "'ts' (ts?)" in warning
