"""What records know of their packets: lengths, fragments, flags, ports and durations."""

import json

import numpy as np
import pytest

from ctd_worker.flows.native import to_json_lines
from ctd_worker.flows.records import COLUMNS, Flows
from ctd_worker.flows.settings import InputSettings
from tests.support import collectors
from tests.support.collectors import CASES, FASTNETMON, FLOW, GOFLOW_V1, KTRANSLATE, PMACCT, telegraf
from tests.support.decoding import CLIENT, NOON, SERVER, decode, native, only_reject, read, told
from tests.support.goflow2 import goflow2_json, packed, protobuf, with_prefix

IPV6 = {"src_addr": "2001:db8:1::1", "dst_addr": "2001:db8::a"}
LAYERS = {"Ethernet": 0, "IPv4": 1, "IPv6": 2, "TCP": 3, "UDP": 4, "Dot1Q": 6, "ICMPv6": 8, "GRE": 9}
LAYERS |= {"IPv6HeaderRouting": 10, "IPv6HeaderFragment": 11}
FRAGMENT = ["Ethernet", "Dot1Q", "IPv6", "IPv6HeaderFragment"]
SFACCTD = {**PMACCT, "timestamp_start": "0.000000", "timestamp_end": "0.000000", "tcp_flags": "0"}
SAMPLE = {**FASTNETMON, "packets": 1, "length": 418, "ip_length": 400}
SAMPLE6 = {**SAMPLE, "source_ip": "2001:db8:1::1", "destination_ip": "2001:db8::a"}
PORTLESS = {"protocol": "udp", "source_port": 0, "destination_port": 0}


def columns(value, *names, **settings):
    decoded = decode(value, **settings)
    assert decoded.rejects == []
    return tuple(getattr(decoded.flows, name)[0].item() for name in names)


def without(record, *keys):
    return {key: value for key, value in record.items() if key not in keys}


def as_json(**changes):
    sample = {**FLOW, "packets": 1, "bytes": 418, "duration": 0}
    return json.loads(goflow2_json(sample)) | {"type": "SFLOW_5", "proto": 6} | changes


def as_protobuf(**changes):
    record = as_json(**changes)
    numbers = {"bytes": 9, "packets": 10, "proto": 20, "src_port": 21, "dst_port": 22, "tcp_flags": 26}
    numbers |= {"fragment_offset": 36, "time_flow_start_ns": 111, "time_flow_end_ns": 112}
    message = {number: record[key] for key, number in numbers.items()}
    message[1] = ["SFLOW_5", "NETFLOW_V5", "NETFLOW_V9", "IPFIX"].index(record["type"]) + 1
    message |= {6: packed(record["src_addr"]), 7: packed(record["dst_addr"])}
    message[103] = bytes(map(LAYERS.get, record["layer_stack"]))
    return with_prefix(protobuf(dict(sorted(message.items()))))


def as_protojson(**changes):
    def camel(key):
        first, *others = key.split("_")
        return first + "".join(map(str.title, others))

    return {camel(key): value for key, value in as_json(**changes).items() if value}


goflow2 = pytest.mark.parametrize("write", [as_json, as_protobuf, as_protojson])


@pytest.mark.parametrize("case", CASES)
def test_only_formats_that_are_known_to_count_ip_bytes_have_no_framing(case):
    exact = ("native", "goflow2 v1", "goflow JSON", "goflow PPP", "zeek", "ECS from zeek", "aws")
    exact += ("telegraf v5", "logstash v9", "logstash ECS", "logstash IPFIX")
    expected = (147, 0) if case == "fastnetmon" else (150, 0 if case.startswith(exact) else 26)
    assert columns(CASES[case][1], "size", "framing") == expected


@goflow2
@pytest.mark.parametrize(
    ("kind", "framing"), [("SFLOW_5", 26), ("IPFIX", 26), ("NETFLOW_V5", 0), ("NETFLOW_V9", 0)]
)
def test_goflow2_tells_frames_by_the_protocol_of_the_export(write, kind, framing):
    assert columns(write(type=kind), "size", "framing", "bytes") == (418, framing, 418)


@pytest.mark.parametrize(
    ("value", "size", "framing"),
    [
        (SAMPLE, 400, 0),
        ({**SAMPLE, "ip_length": 0}, 418, 26),
        ({**SAMPLE, "length": 64, "ip_length": 29}, 29, 0),
        (SAMPLE6, 400, 0),
        ({**SAMPLE6, "ip_length": 360}, 400, 0),
        ({**SAMPLE6, "length": 360, "ip_length": 360}, 400, 40),
        ({**SAMPLE6, "source": "netflow", "length": 400}, 400, 0),
        (telegraf("sFlowV5", l2_bytes=418, ipv4_total_len=400), 400, 0),
        (telegraf("IPFIX", in_packets=10, in_bytes=4000, ipv4_total_len=400), 400, 26),
        ({**PMACCT, "export_proto_version": 9}, 150, 0),
        ({**collectors.LOGSTASH, "netflow": {**collectors.LOGSTASH["netflow"], "version": 10}}, 150, 26),
        (collectors.LOGSTASH_ASA, 0, 0),
        (native(packets=2, bytes=836, ip_bytes=800), 400, 0),
        (native(bytes=418, framing=18), 418, 18),
        (native(bytes=10**6), 0, 0),
        (native(), 0, 0),
    ],
)
def test_size_and_framing_hold_the_ip_length(value, size, framing):
    assert columns(value, "size", "framing") == (size, framing)


@pytest.mark.parametrize(("proto", "payload", "lengths"), [(6, 0, (40, 80)), (17, 372, (400, 400))])
def test_counters_of_payload_get_their_headers(proto, payload, lengths):
    header = "Src IP,Dst IP,Protocol,Timestamp,Tot Fwd Pkts,TotLen Fwd Pkts"
    flows = read(f"{header}\n{CLIENT},{SERVER},{proto},{NOON},2,{2 * payload}\n").flows
    assert flows.size[0] - flows.framing[0] <= lengths[0] <= lengths[1] == flows.size[0]
    assert flows.bytes[0] == 2 * payload


def test_each_direction_has_its_own_size():
    flows = decode({**collectors.ZEEK, "resp_pkts": 1, "resp_ip_bytes": 44}).flows
    assert (flows.size.tolist(), flows.averaged.tolist()) == ([150, 44], [True, False])


@goflow2
def test_payload_is_never_taken_for_the_ports_or_flags_of_a_later_fragment(write):
    names = ("proto", "sport", "dport", "tcp_flags", "has_ports", "has_flags")
    assert columns(write(fragment_offset=185), *names) == (6, 0, 0, 0, False, False)
    assert columns(write(), *names) == (6, 40_000, 443, 18, True, True)


@pytest.mark.parametrize(("word", "port"), [(0x4000, 443), (0x2000, 443), (0x2000 + 185, 0)])
def test_the_flags_beside_goflows_offset_are_no_offset(word, port):
    assert columns({**GOFLOW_V1, "FragmentOffset": word}, "dport") == (port,)


@goflow2
@pytest.mark.parametrize(
    ("layers", "offset", "expected"),
    [
        ([*FRAGMENT, "UDP"], 0, (17, 443)),
        ([*FRAGMENT, "UDP"], 181, (17, 0)),
        ([*FRAGMENT, "ICMPv6"], 0, (58, 0)),
        ([*FRAGMENT, "GRE", "IPv4", "TCP"], 181, (47, 0)),
        (FRAGMENT, 181, (44, 0)),
        ([], 181, (44, 0)),
        ([], 0, (6, 443)),
    ],
)
def test_an_ipv6_fragment_gets_the_protocol_that_its_layers_show(write, layers, offset, expected):
    value = write(**IPV6, proto=44, layer_stack=layers, fragment_offset=offset)
    assert columns(value, "proto", "dport") == expected
    flows = decode(*[write(), b"junk", value] * 40).flows
    assert flows.proto.tolist() == [6, expected[0]] * 40


@goflow2
@pytest.mark.parametrize(("kind", "known"), [("SFLOW_5", True), ("NETFLOW_V9", False), ("IPFIX", False)])
def test_zeros_are_real_only_in_a_sampled_header(write, kind, known):
    assert columns(write(type=kind, tcp_flags=0), "has_flags") == (known,)
    assert columns(write(type=kind, proto=17, src_port=0, dst_port=0), "has_ports") == (known,)
    cut_short = write(type=kind, tcp_flags=0, src_port=0, dst_port=0)
    assert columns(cut_short, "has_flags", "has_ports") == (False, False)


@pytest.mark.parametrize(
    ("value", "column", "expected"),
    [
        (SFACCTD, "has_flags", True),
        (without(SFACCTD, "tcp_flags"), "has_flags", False),
        ({**SFACCTD, "tcp_flags": "what"}, "has_flags", False),
        (without(SFACCTD, "timestamp_start"), "has_flags", False),
        ({**PMACCT, "tcp_flags": "0"}, "has_flags", False),
        ({**SAMPLE, "tcp_flags": "-"}, "has_flags", True),
        (native(proto=6, dport=80, tcp_flags=0), "has_flags", False),
        ({**SFACCTD, "ip_proto": "udp", "port_src": 0, "port_dst": 0}, "has_ports", False),
        ({**SAMPLE, **PORTLESS}, "has_ports", True),
        ({**SAMPLE, **PORTLESS, "fragmentation": True}, "has_ports", False),
        (without({**SAMPLE, **PORTLESS}, "fragmentation"), "has_ports", False),
        (KTRANSLATE, "untimed", True),
        ({**KTRANSLATE, "in_pkts": 1, "sample_rate": 1000}, "untimed", False),
        ({**KTRANSLATE, "in_pkts": 1, "sample_rate": 1000}, "averaged", False),
        ({**FASTNETMON, "source": "netflow"}, "untimed", True),
        (without(PMACCT, "timestamp_start", "timestamp_end"), "untimed", True),
        (PMACCT, "untimed", False),
        (SFACCTD, "untimed", False),
        (as_json(type="IPFIX", packets=9), "untimed", True),
        (as_json(type="NETFLOW_V9", packets=9), "untimed", False),
        (native(packets=9), "untimed", False),
        (native(packets=1000, scaled_by=1000), "averaged", False),
    ],
)
def test_a_record_claims_only_what_it_shows(value, column, expected):
    assert columns(value, column) == (expected,)


def test_a_mapping_can_say_what_its_records_know():
    record = {"a": CLIENT, "b": SERVER, "n": 2, "len": 800, "p": 6, "to": 80, "f": 0, "via": "tap"}
    mapping = {
        "src": "a",
        "dst": "b",
        "packets": "n",
        "bytes": "len",
        "proto": "p",
        "dport": "to",
        "tcp_flags": "f",
    }
    names = ("framing", "has_flags", "untimed")
    assert columns(record, *names, mapping=mapping) == (26, False, True)
    mapping |= {"counts_ip_bytes": True, "sampled_header": {"via": "tap"}}
    assert columns(record, *names, mapping=mapping) == (0, True, False)
    assert columns(native(len2=400), "framing", mapping={"based_on": "native", "bytes": "len2"}) == (26,)
    with pytest.raises(ValueError, match="counts_ip_bytes must be true, false or a table"):
        InputSettings(mapping=mapping | {"counts_ip_bytes": "yes"})


@pytest.mark.parametrize(
    ("name", "value"),
    [("framing", 256), ("framing", -4), ("packet_size", 70_000), ("ip_bytes", -9), ("fragment_offset", 1.5)],
)
def test_an_impossible_detail_is_refused_by_name(name, value):
    assert name in only_reject(native(**{name: value})).detail


@pytest.mark.parametrize("name", ["framing", "packet_size", "fragment_offset", "untimed", "has_flags"])
def test_an_unreadable_detail_is_reported_and_its_record_counts(name):
    assert len(decode(native(**{name: "some"})).flows) == 1
    (warning,) = told([native(**{name: "some"})])
    assert f"`{name}` unknown" in warning


def test_what_inspect_prints_reads_back_as_the_same_flows():
    values = [value for _, value, _ in CASES.values()]
    values += [
        as_json(tcp_flags=0),
        as_json(proto=17, src_port=0, dst_port=0),
        SAMPLE6,
        collectors.LOGSTASH_ASA,
    ]
    flows = decode(*values).flows
    again = read(to_json_lines(flows)).flows
    for name in COLUMNS:
        if name != "origin":
            np.testing.assert_array_equal(getattr(again, name), getattr(flows, name), name)
    assert again.exporter_names == flows.exporter_names


def test_flows_built_without_the_details_have_those_of_native_records():
    flows = decode(FLOW, native(), native(bytes=60, sampling_rate=10)).flows
    names = COLUMNS
    built = Flows(*(getattr(flows, name) for name in names[: names.index("origin") + 1]))
    for name in names:
        np.testing.assert_array_equal(getattr(built, name), getattr(flows, name), name, strict=True)
