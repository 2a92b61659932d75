"""Each built-in format, and the traps that it sets."""

import pytest

from tests.support import collectors
from tests.support.collectors import ANSWER, AWS, AWS_HEADER, CASES, FILEBEAT, FLOW, GOFLOW_V1_FIELDS, PMACCT
from tests.support.decoding import (
    CLIENT,
    NOON,
    SERVER,
    decode,
    encode,
    only_flow,
    only_reject,
    read,
    rows,
    told,
)
from tests.support.goflow2 import EXPORTER, goflow2_json, goflow2_protobuf, protobuf, varint, with_prefix


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("named", [False, True])
def test_a_format_is_read_whether_named_or_recognised(case, named):
    kind, value, flows = CASES[case]
    decoded = decode(value, format=kind if named else "auto")
    assert (rows(decoded), decoded.format, decoded.rejects) == (flows, kind, [])


def test_a_topic_may_mix_formats_and_keeps_its_order():
    decoded = decode(*[value for _, value, _ in CASES.values()])
    expected = [(at, flow) for at, (_, _, flows) in enumerate(CASES.values()) for flow in flows]
    assert list(zip(decoded.flows.origin.tolist(), rows(decoded), strict=True)) == expected


@pytest.mark.parametrize("case", [case for case in CASES if case != "native"])
def test_the_wrong_format_is_answered_with_the_right_one(case):
    kind, value, _ = CASES[case]
    reject = only_reject(value, format="native")
    assert reject.reason == "wrong_format"
    assert f"--format {kind}" in reject.detail


def test_a_family_name_covers_its_encodings():
    assert rows(decode(goflow2_json(FLOW), goflow2_protobuf(FLOW), format="goflow2")) == [FLOW, FLOW]


@pytest.mark.parametrize(
    "value",
    [
        {"event_type": "purge_init", "writer_id": "default_kafka/1"},
        {"event_type": "purge_close", "writer_id": "default_kafka/1", "purged_entries": 9},
        {"event_type": "purge", "ip_src": "", "ip_dst": "", "writer_id": "default_kafka/1"},
        {**PMACCT, "packets": 0, "bytes": 0},
        goflow2_json({**FLOW, "src": "", "dst": ""}),
        with_prefix(protobuf({1: 1, 3: 25, 9: 64, 10: 1, 30: 0x806, 110: NOON * 10**9})),
        goflow2_protobuf({**FLOW, "src": "0.0.0.0", "dst": "255.255.255.255"}),
        goflow2_protobuf({**FLOW, "src": "::", "dst": "::"}),
        {"type": "FLOW", "export_sysid": 1, "in_packets": 1},
        {"dns": {"ts": NOON, "uid": "C1", "id.orig_h": CLIENT, "id.resp_h": SERVER, "query": "example.org"}},
        {"ts": NOON, "note": "Scan::Port_Scan", "src": CLIENT, "dst": SERVER, "suppress_for": 3600.0},
        {**collectors.SURICATA_FLOW, "event_type": "alert"},
        {"timestamp": "2026-01-15T12:00:00.0+0000", "event_type": "stats", "stats": {"uptime": 8}},
        f"2 123456789010 eni-0a1b - - - - - - - {NOON} {NOON + 60} - NODATA",
        f"2 123456789010 eni-0a1b - - - - - - - {NOON} {NOON + 60} - SKIPDATA",
        AWS_HEADER,
        {"conn_long": collectors.ZEEK},
        {**collectors.ZEEK, "_path": "open_conn"},
        {**collectors.ECS, "flow": {"final": False}},
        {**collectors.ECS, "type": "dns", "status": "OK"},
        {**collectors.ECS, "event": {"kind": "alert"}},
        {**collectors.ECS, "suricata": {"eve": {"event_type": "http"}}},
        {**collectors.NETOBSERV, "Duplicate": True},
        {**collectors.NETOBSERV, "Duplicate": "TRUE"},
        {**collectors.NETOBSERV, "_RecordType": "heartbeat"},
        {**collectors.KTRANSLATE, "eventType": "KSnmpDeviceMetric"},
        {**collectors.TELEGRAF_SFLOW, "fields": {"agent_ip": EXPORTER, "in_bytes": 10**12}},
        collectors.logstash(scope_system=0, sampling_interval=100),
        {"@type": "ipfix.optionsEntry", "iana:exportingProcessId": 1},
        {"event": {"action": "netflow_options"}, "netflow": {"options": {"sampling_interval": 100}}},
    ],
)
def test_records_that_are_no_flows_are_counted_apart(value):
    decoded = decode(value)
    assert (len(decoded.flows), decoded.rejects, decoded.non_flow) == (0, [], 1)


@pytest.mark.parametrize("size", [0x7B, 0x5B, 0x7F, 0x80, 0x4000])
def test_a_length_prefix_may_look_like_json_or_take_several_bytes(size):
    body = protobuf(GOFLOW_V1_FIELDS)
    padded = (body + protobuf({1000: bytes(length)}) for length in range(size - len(body) - 6, size))
    value = with_prefix(next(message for message in padded if len(message) == size))
    assert value.startswith(varint(size))
    assert rows(decode(FLOW, FLOW, value)) == [FLOW] * 3


def test_protobuf_that_ends_in_white_space_is_left_whole():
    assert only_flow(protobuf({**GOFLOW_V1_FIELDS, 26: 0, 1000: 1}) + protobuf({26: 0x0A}))["tcp_flags"] == 10


def test_protobuf_skips_unknown_fields_of_every_wire_type():
    unknown = varint(50 << 3 | 1) + b"\xff" * 8 + varint(51 << 3 | 5) + b"\xff" * 4
    assert only_flow(unknown + protobuf({99_999: 2**64 - 1, **GOFLOW_V1_FIELDS})) == FLOW


def test_protobuf_holds_ipv6_and_mapped_addresses():
    value = goflow2_protobuf({**FLOW, "src": "2001:db8::1", "dst": f"::ffff:{SERVER}"})
    assert rows(decode(value), "src", "dst") == [("2001:db8::1", SERVER)]


def test_goflow2_v1_prefers_milliseconds():
    value = protobuf({**GOFLOW_V1_FIELDS, 63: NOON * 1000 + 1250, 64: NOON * 1000 + 4500})
    assert rows(decode(value), "ts", "duration") == [(NOON + 4.5, 3.25)]


@pytest.mark.parametrize(("kind", "rate"), [(2, 10), (3, 16_394)])
def test_only_netflow_v5_has_mode_bits_in_its_rate(kind, rate):
    assert only_flow(protobuf({**GOFLOW_V1_FIELDS, 1: kind, 3: 16_394}))["packets"] == 6 * rate


def test_one_value_may_hold_many_records():
    lines = b"".join(encode({**PMACCT, "packets": count}) + b"\n" for count in (1, 2))
    array = [{**FLOW, "packets": 3}, {**FLOW, "packets": 4}]
    frames = b"\n".join(goflow2_protobuf({**FLOW, "packets": count}) for count in (5, 6))
    table = f"dstaddr srcaddr packets\n{SERVER} {CLIENT} 7\n{SERVER} {CLIENT} 8\n"
    decoded = decode(lines, array, frames, table, f"{AWS}\n{AWS}\n")
    assert decoded.flows.packets.tolist() == [1, 2, 3, 4, 5, 6, 7, 8, 6, 6]
    assert decoded.flows.origin.tolist() == [0, 0, 1, 1, 2, 2, 3, 3, 4, 4]


@pytest.mark.parametrize("key", ["value", "payload", "message", "log", "event", "_source"])
def test_a_record_is_found_inside_an_envelope(key):
    assert rows(decode({"offset": 1, key: FLOW}, {"offset": 2, key: encode(FLOW).decode()})) == [FLOW, FLOW]


def test_a_flood_in_the_reverse_counters_is_not_lost():
    value = {**collectors.NFDUMP, "in_packets": 0, "in_bytes": 0, "out_packets": 4, "out_bytes": 5000}
    assert only_flow(value) == ANSWER


def test_filebeat_totals_stand_in_for_missing_forward_counts():
    source = {"ip": CLIENT, "port": 40_000}
    one_way = {**FILEBEAT, "source": source, "destination": {"ip": SERVER, "port": 443}}
    assert rows(decode(one_way), "packets", "bytes") == [(10, 5900)]
    assert rows(decode({**FILEBEAT, "source": source})) == [FLOW, ANSWER]


def test_filebeat_falls_back_to_ipfix_times_and_then_to_the_export_time():
    span = {
        "flow_start_milliseconds": "2026-01-15T12:00:01Z",
        "flow_end_milliseconds": "2026-01-15T12:00:04Z",
    }
    bare = {**FILEBEAT, "event": {}}
    assert rows(decode({**bare, "netflow": span}, bare), "ts", "duration")[::2] == [
        (NOON + 4, 3),
        (NOON + 5, 0),
    ]


@pytest.mark.parametrize(
    ("history", "proto", "flags"),
    [("Sh", "tcp", [2, 18]), ("Sr", "tcp", [2, 4]), ("ShADadFf", "tcp", [19, 19]), ("Dd", "udp", [0, 0])],
)
def test_zeeks_history_gives_each_sides_flags(history, proto, flags):
    assert decode({**collectors.ZEEK, "history": history, "proto": proto}).flows.tcp_flags.tolist() == flags


def test_zeeks_log_of_open_connections_is_known_by_its_path():
    fields, values = "\t".join(collectors.ZEEK), "\t".join(map(str, collectors.ZEEK.values()))
    logs = [f"#path\t{path}\n#open\t2026\n#fields\t{fields}\n{values}\n" for path in ("open_conn", "conn")]
    assert read("".join(logs)).flows.packets.tolist() == [6, 4]


def test_a_firewalls_event_time_is_the_flows_end():
    began, event = "2026-01-15T11:50:04.000", "2026-01-15T12:00:04.000"
    nfdump = {**collectors.NFDUMP, "first": began, "last": "1970-01-01T00:00:00.000", "t_event": event}
    times = {"flow_start_milliseconds": began, "observation_time_milliseconds": event}
    filebeat = {**FILEBEAT, "event": {}, "netflow": times}
    telegraf = collectors.telegraf(
        "NetFlowV9", initiator_bytes=9, flow_start=NOON - 596, event_time_ms=NOON + 4
    )
    decoded = decode(nfdump, filebeat, collectors.LOGSTASH_ASA, telegraf)
    assert (len(decoded.flows), set(rows(decoded, "ts", "duration"))) == (6, {(NOON + 4, 600)})


def test_bytes_alone_from_a_collector_are_not_made_into_a_packet():
    assert rows(decode(collectors.LOGSTASH_ASA), "packets", "bytes") == [(0, 900), (0, 5000)]


def test_netobserv_states_its_rate_and_elastiflow_has_applied_its_own():
    values = [
        {**collectors.NETOBSERV, "Sampling": 50},
        {**collectors.ELASTIFLOW, "flow.meter.packet_select.interval.packets": 50},
    ]
    assert rows(decode(*values), "packets", "scaled_by") == [(300, 50), (6, 50)]


def test_batches_of_telegraf_and_ktranslate():
    decoded = decode({"metrics": [collectors.TELEGRAF_V5] * 2}, [collectors.KTRANSLATE] * 2)
    assert (decoded.flows.packets.tolist(), decoded.rejects) == ([6] * 4, [])


_ENDS = f"{CLIENT},40000,{SERVER},443"


@pytest.mark.parametrize(
    ("kind", "header", "row", "flows"),
    [
        (
            "argus",
            "StartTime,Dur,Proto,SrcAddr,Sport,DstAddr,Dport,State,TotPkts,TotBytes,SrcPkts,SrcBytes",
            f"2026/01/15 12:00:01.000000,3.0,tcp,{_ENDS},SA_SA,10,5900,6,900",
            [FLOW, ANSWER],
        ),
        (
            "cicflowmeter",
            " Source IP, Source Port, Destination IP, Destination Port, Protocol, Timestamp, Flow Duration,"
            " Total Fwd Packets, Total Backward Packets,"
            "Total Length of Fwd Packets, Total Length of Bwd Packets",
            f"{_ENDS},6,2026-01-15 12:00:01.000000,3000000,6,4,900.0,5000.0",
            [{**FLOW, "tcp_flags": 0}, {**ANSWER, "tcp_flags": 0}],
        ),
        (
            "argus",
            "srcip,sport,dstip,dsport,proto,state,sbytes,dbytes,Spkts,Dpkts,Stime,Ltime",
            f"{_ENDS},tcp,SA_SA,900,5000,6,4,{NOON + 1},{NOON + 4}",
            [FLOW, ANSWER],
        ),
        (
            "generic",
            "ip.src,sport,ip.dst,dport,end_ts,dur,ip.proto,flags,packets_total,in_octets",
            f"{_ENDS},{NOON + 4},3,6,00010010,6,900",
            [FLOW],
        ),
        (
            "pmacct-csv",
            "SRC_IP,SRC_PORT,DST_IP,DST_PORT,TCP_FLAGS,PROTOCOL,TIMESTAMP_START,TIMESTAMP_END,PACKETS,BYTES",
            f"{_ENDS},18,tcp,2026-01-15 12:00:01.000000,2026-01-15 12:00:04.000000,6,900",
            [FLOW],
        ),
        (
            "nprobe",
            ",".join(collectors.NPROBE),
            ",".join(map(str, collectors.NPROBE.values())),
            [FLOW, ANSWER],
        ),
        (
            "native",
            "src,src_port,dst,dst_port,time,start,protocol,flags,pkts,octets",
            f"{_ENDS},{NOON + 4},{NOON + 1},TCP,SA,6,900",
            [FLOW],
        ),
        (
            "generic",
            "SrcAddr,Source Port,DstAddr,Dest Port,End Time,Duration,Protocol,Flags,Packet Count,Length",
            f"{_ENDS},{NOON + 4},00:00:03.000,tcp, S  A ,6,900",
            [FLOW],
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and "," not in value else "",
)
def test_a_header_finds_its_format(kind, header, row, flows):
    decoded = read(f"{header}\n{row}\n")
    assert (decoded.format, rows(decoded), told(f"{header}\n{row}\n")) == (kind, flows, [])


def test_a_log_with_only_a_source_is_no_flow_and_may_be_an_envelope():
    assert rows(decode({"source": "edge", "event": collectors.NPROBE})) == [FLOW, ANSWER]


@pytest.mark.parametrize(
    ("shown", "whole", "meant"), [("....P...", 8, 24), (".......F", 1, 17), ("......S.", 2, 2)]
)
def test_only_an_old_telegraf_shows_one_flag_of_an_sflow_sample(shown, whole, meant):
    sample = collectors.telegraf(
        "",
        agent_ip=SERVER,
        in_total_packets=650_000_000,
        l2_bytes=150,
        sampling_interval=200,
        tcp_flags=shown,
    )
    current = {**sample, "tags": {}}
    old = {**current, "fields": {key: value for key, value in sample["fields"].items() if "port" not in key}}
    assert rows(decode(current, old), "packets", "tcp_flags") == [(200, whole), (200, meant)]


def test_argus_records_of_arp_and_of_icmp():
    header = "StartTime,Proto,SrcAddr,Sport,DstAddr,Dport,TotPkts,TotBytes,SrcBytes"
    lines = [f"{NOON},{proto},{CLIENT},0x0008,{SERVER},0x0a01,1,60,60" for proto in ("arp", "icmp")]
    decoded = read("\n".join([header, *lines]))
    assert (rows(decoded, "proto", "dport", "packets"), decoded.non_flow) == ([(1, 0, 1)], 1)


def test_a_named_format_needs_no_mark():
    value = {"src_addr": CLIENT, "dst_addr": SERVER, "packets": 6}
    assert [decode(value, format=name).format for name in ("auto", "goflow2")] == ["generic", "goflow2-json"]


def test_icmp_has_no_ports():
    assert rows(decode({**PMACCT, "ip_proto": "icmp", "port_dst": 2048}), "proto", "dport") == [(1, 0)]


def test_one_suricata_log_can_be_chosen_and_a_file_with_both_counts_once():
    both = [collectors.SURICATA_FLOW, collectors.SURICATA_NETFLOW]
    assert rows(decode(*both, format="suricata-netflow")) == [FLOW]
    decoded = read(b"\n".join(map(encode, both)))
    assert (decoded.flows.packets.tolist(), decoded.non_flow) == ([6, 4], 1)


def test_a_lookalike_without_the_formats_counts_is_not_read_as_single_packets():
    reject = only_reject({"src_ip": CLIENT, "dest_ip": SERVER, "n_packets": 9})
    assert reject.reason == "missing_field"
    assert "suricata" not in reject.detail
    assert "[mapping]" in reject.detail


@pytest.mark.parametrize(
    ("text", "summary_lines"),
    [
        (
            "ts,te,td,sa,da,sp,dp,pr,flg,ipkt,ibyt,opkt,obyt,ra,tr\n"
            f"2026-01-15 12:00:01,2026-01-15 12:00:04,3.000,{CLIENT},{SERVER},40000,443,TCP,...A..S.,"
            f"6,900,0,0,{EXPORTER},1970-01-01 00:00:00.000\n"
            "Summary\nflows,bytes,packets,avg_bps,avg_pps,avg_bpp\n1,900,6,2400,2,150\n",
            3,
        ),
        (
            "firstSeen,duration,proto,srcAddr,srcPort,dstAddr,dstPort,packets,bytes,flows,flags\n"
            f"2026-01-15 12:00:01.000,3.000,6,{CLIENT},40000,{SERVER},443,6,900,1,...A..S.\n",
            0,
        ),
    ],
)
def test_nfdump_csv_old_and_new(text, summary_lines):
    decoded = read(text)
    assert (rows(decoded), decoded.rejects, decoded.non_flow) == ([FLOW], [], summary_lines)


def test_zeek_logs_follow_their_own_headers():
    def log(record):
        fields, values = "\t".join(record), "\t".join(map(str, record.values()))
        return f"#separator \\x09\n#path\tconn\n#fields\t{fields}\n#types\ttime\n{values}\n#close\t2026\n"

    unanswered = {**collectors.ZEEK, "duration": "-", "resp_pkts": 0, "resp_ip_bytes": 0}
    decoded = read(log(collectors.ZEEK) + log(dict(reversed(unanswered.items()))))
    assert decoded.rejects == []
    assert rows(decoded, "ts", "packets") == [(NOON + 4, 6), (NOON + 4, 4), (NOON + 1, 6)]


def test_aws_files_with_or_without_a_header_and_in_any_order():
    reordered = [" ".join(reversed(line.split())) for line in (AWS_HEADER, AWS)]
    for lines in ([AWS], [AWS_HEADER, AWS], reordered):
        assert rows(read("\n".join(lines))) == [{**FLOW, "tcp_flags": 0}]


def test_reordered_aws_values_need_their_columns():
    value = " ".join(reversed(AWS.split()))
    assert 'based_on = "aws-vpc"' in only_reject(value).detail
    mapping = {"based_on": "aws-vpc", "columns": AWS_HEADER.split()[::-1]}
    assert only_flow(value, mapping=mapping) == {**FLOW, "tcp_flags": 0}
