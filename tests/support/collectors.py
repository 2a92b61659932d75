"""One TCP flow as each collector reports it, written after their output or, failing that, their source."""

from tests.support.decoding import CLIENT, NOON, SERVER, encode
from tests.support.goflow2 import EXPORTER, goflow2_json, goflow2_protobuf, packed, protobuf, with_prefix

FLOW = {
    "ts": NOON + 4,
    "src": CLIENT,
    "dst": SERVER,
    "packets": 6,
    "bytes": 900,
    "proto": 6,
    "sport": 40_000,
    "dport": 443,
    "tcp_flags": 18,
    "duration": 3,
}
ANSWER = {**FLOW, "src": SERVER, "dst": CLIENT, "sport": 443, "dport": 40_000, "packets": 4, "bytes": 5000}

GOFLOW_V1 = {
    "Type": "NETFLOW_V9",
    "TimeReceived": NOON + 5,
    "SamplingRate": 0,
    "SamplerAddress": EXPORTER,
    "TimeFlowStart": NOON + 1,
    "TimeFlowEnd": NOON + 4,
    "TimeFlowStartMs": 0,
    "TimeFlowEndMs": 0,
    "Bytes": 900,
    "Packets": 6,
    "SrcAddr": CLIENT,
    "DstAddr": SERVER,
    "Etype": 2048,
    "Proto": 6,
    "SrcPort": 40_000,
    "DstPort": 443,
    "TCPFlags": 18,
}
GOFLOW_V1_FIELDS = {
    1: 3,
    2: NOON + 5,
    5: NOON + 4,
    6: packed(CLIENT),
    7: packed(SERVER),
    9: 900,
    10: 6,
    11: packed(EXPORTER),
    20: 6,
    21: 40_000,
    22: 443,
    26: 18,
    30: 2048,
    38: NOON + 1,
}
PROTOJSON = {
    "type": "IPFIX",
    "timeReceivedNs": f"{NOON + 5}000000000",
    "timeFlowStartNs": f"{NOON + 1}000000000",
    "timeFlowEndNs": f"{NOON + 4}000000000",
    "samplerAddress": "wAACAQ==",
    "srcAddr": "xjNkBw==",
    "dstAddr": "wAACCg==",
    "bytes": "900",
    "packets": "6",
    "proto": 6,
    "srcPort": 40_000,
    "dstPort": 443,
    "tcpFlags": 18,
}
PMACCT = {
    "event_type": "purge",
    "peer_ip_src": EXPORTER,
    "ip_src": CLIENT,
    "ip_dst": SERVER,
    "port_src": 40_000,
    "port_dst": 443,
    "tcp_flags": "18",
    "ip_proto": "tcp",
    "sampling_rate": 0,
    "timestamp_start": "2026-01-15 12:00:01.000000",
    "timestamp_end": "2026-01-15 12:00:04.000000",
    "timestamp_arrival": "2026-01-15 12:00:05.000000",
    "packets": 6,
    "bytes": 900,
    "writer_id": "default_kafka/1",
}
NFDUMP = {
    "type": "FLOW",
    "sampled": 0,
    "export_sysid": 1,
    "first": "2026-01-15T12:00:01.000",
    "last": "2026-01-15T12:00:04.000",
    "received": "1970-01-01T01:00:00.000",
    "in_packets": 6,
    "in_bytes": 900,
    "proto": 6,
    "tcp_flags": "...A..S.",
    "src_port": 40_000,
    "dst_port": 443,
    "src4_addr": CLIENT,
    "dst4_addr": SERVER,
    "ip4_router": EXPORTER,
}
ZEEK = {
    "ts": NOON + 1.0,
    "uid": "C1",
    "id.orig_h": CLIENT,
    "id.orig_p": 40_000,
    "id.resp_h": SERVER,
    "id.resp_p": 443,
    "proto": "tcp",
    "duration": 3.0,
    "orig_bytes": 580,
    "resp_bytes": 4780,
    "conn_state": "SF",
    "orig_pkts": 6,
    "orig_ip_bytes": 900,
    "resp_pkts": 4,
    "resp_ip_bytes": 5000,
}
_SURICATA = {
    "timestamp": "2026-01-15T12:01:05.000000+0000",
    "flow_id": 7,
    "src_ip": CLIENT,
    "src_port": 40_000,
    "dest_ip": SERVER,
    "dest_port": 443,
    "proto": "TCP",
}
_SPAN = {"start": "2026-01-15T13:00:01.000000+0100", "end": "2026-01-15T13:00:04.000000+0100", "age": 3}
SURICATA_FLOW = {
    **_SURICATA,
    "event_type": "flow",
    "flow": {"pkts_toserver": 6, "pkts_toclient": 4, "bytes_toserver": 900, "bytes_toclient": 5000, **_SPAN},
    "tcp": {"tcp_flags": "1b", "tcp_flags_ts": "12", "tcp_flags_tc": "1b", "syn": True},
}
SURICATA_NETFLOW = {
    **_SURICATA,
    "event_type": "netflow",
    "netflow": {"pkts": 6, "bytes": 900, **_SPAN},
    "tcp": {"tcp_flags": "12"},
}
AWS = f"2 123456789010 eni-0a1b {CLIENT} {SERVER} 40000 443 6 6 900 {NOON + 1} {NOON + 4} ACCEPT OK"
AWS_HEADER = (
    "version account-id interface-id srcaddr dstaddr srcport dstport protocol packets bytes start end "
    "action log-status"
)
FILEBEAT = {
    "@timestamp": "2026-01-15T12:00:05.000Z",
    "event": {"action": "netflow_flow", "start": "2026-01-15T12:00:01Z", "end": "2026-01-15T12:00:04Z"},
    "flow": {"id": "x", "locality": "external"},
    "host": {"name": "shipper"},
    "observer": {"ip": [EXPORTER]},
    "source": {"ip": CLIENT, "port": 40_000, "packets": 6, "bytes": 900},
    "destination": {"ip": SERVER, "port": 443, "packets": 4, "bytes": 5000},
    "network": {"transport": "tcp", "iana_number": 6, "packets": 10, "bytes": 5900},
    "netflow": {"type": "netflow_flow", "tcp_control_bits": 18, "exporter": {"version": 10}},
}
FASTNETMON = {
    "timestamp": NOON + 4,
    "source": "sflow",
    "ip_version": "ipv4",
    "source_ip": CLIENT,
    "destination_ip": SERVER,
    "source_port": 40_000,
    "destination_port": 443,
    "protocol": "tcp",
    "tcp_flags": "syn,ack",
    "fragmentation": False,
    "packets": 6,
    "length": 900,
    "ip_length": 882,
    "sample_ratio": 1,
    "agent_address": EXPORTER,
}
_FASTNETMON_FIELDS = {1: NOON + 4, 3: 2, 4: 4, 6: 1, 7: 6, 8: packed(CLIENT), 9: packed(SERVER)}
_FASTNETMON_FIELDS |= {10: 40_000, 11: 443, 12: 6, 13: 900, 15: 18, 22: packed(EXPORTER)}

_FIRST, _LAST = "2026-01-15T12:00:01.000Z", "2026-01-15T12:00:04.000Z"
NETOBSERV = {
    "AgentIP": EXPORTER,
    "SrcAddr": CLIENT,
    "DstAddr": SERVER,
    "SrcPort": 40_000,
    "DstPort": 443,
    "Proto": 6,
    "Bytes": 900,
    "Packets": 6,
    "Flags": 0x100,
    "FlowDirection": 0,
    "Interfaces": ["eth0"],
    "TimeFlowStartMs": (NOON + 1) * 1000,
    "TimeFlowEndMs": (NOON + 4) * 1000,
    "TimeReceived": NOON + 5,
}
_TELEGRAF = {"src": CLIENT, "dst": SERVER, "src_port": 40_000, "dst_port": 443, "protocol": "tcp"}


def telegraf(version, **fields):
    tags = {"source": EXPORTER, "version": version}
    return {"fields": {**_TELEGRAF, **fields}, "name": "netflow", "tags": tags, "timestamp": NOON + 4}


TELEGRAF_V5 = telegraf(
    "NetFlowV5", in_packets=6, in_bytes=900, tcp_flags="...A..S.", first_switched=90_000, last_switched=93_000
)
TELEGRAF_IPFIX = telegraf(
    "IPFIX",
    in_packets=6,
    in_bytes=900,
    tcp_flags="...*.......A..S.",
    flow_start_ms=(NOON + 1) * 1000,
    flow_end_ms=(NOON + 4) * 1000,
)
TELEGRAF_SFLOW = telegraf(
    "sFlowV5", in_total_packets=3_000_000_000, l2_bytes=150, sampling_interval=6, tcp_flags="...A..S."
)
NPROBE = {
    "IPV4_SRC_ADDR": CLIENT,
    "IPV4_DST_ADDR": SERVER,
    "IPV6_SRC_ADDR": "::",
    "IPV6_DST_ADDR": "::",
    "PROTOCOL": 6,
    "L4_SRC_PORT": 40_000,
    "L4_DST_PORT": 443,
    "FIRST_SWITCHED": NOON + 1,
    "LAST_SWITCHED": NOON + 4,
    "IN_PKTS": 6,
    "IN_BYTES": 900,
    "OUT_PKTS": 4,
    "OUT_BYTES": 5000,
    "TCP_FLAGS": 18,
}
_NPROBE_NUMBERS = {8: CLIENT, 12: SERVER, 4: 6, 7: 40_000, 11: 443, 22: NOON + 1, 21: NOON + 4, 2: 6, 1: 900}
_ELEMENTS = {
    "sourceIPv4Address": CLIENT,
    "destinationIPv4Address": SERVER,
    "sourceTransportPort": 40_000,
    "destinationTransportPort": 443,
    "protocolIdentifier": 6,
    "tcpControlBits": 18,
    "packetDeltaCount": 6,
    "octetDeltaCount": 900,
    "flowStartMilliseconds": _FIRST,
    "flowEndMilliseconds": _LAST,
}
IPFIXCOL2 = {"@type": "ipfix.entry", **{f"iana:{name}": value for name, value in _ELEMENTS.items()}}
_LOGSTASH_V9 = {
    "ipv4_src_addr": CLIENT,
    "ipv4_dst_addr": SERVER,
    "l4_src_port": 40_000,
    "l4_dst_port": 443,
    "protocol": 6,
}


def logstash(**fields):
    event = {"@timestamp": "2026-01-15T12:00:05.000Z", "@version": "1", "host": EXPORTER}
    return {**event, "netflow": {"version": 9, **fields}}


LOGSTASH = logstash(
    **_LOGSTASH_V9, tcp_flags=18, in_pkts=6, in_bytes=900, first_switched=_FIRST, last_switched=_LAST
)
LOGSTASH_ECS = {**LOGSTASH, "host": {"ip": EXPORTER}}
LOGSTASH_ASA = logstash(
    **_LOGSTASH_V9,
    fw_event=5,
    fwd_flow_delta_bytes=900,
    rev_flow_delta_bytes=5000,
    flow_start_msec=(NOON - 596) * 1000,
    event_time_msec=(NOON + 4) * 1000,
)
ELASTIFLOW = {
    "@timestamp": (NOON + 5) * 1000,
    "flow.collect.timestamp": (NOON + 5) * 1000,
    "flow.start.timestamp": (NOON + 1) * 1000,
    "flow.end.timestamp": (NOON + 4) * 1000,
    "flow.src.ip.addr": CLIENT,
    "flow.dst.ip.addr": SERVER,
    "flow.src.l4.port.id": 40_000,
    "flow.dst.l4.port.id": 443,
    "flow.in.packets": 6,
    "flow.in.bytes": 900,
    "l4.proto.name": "TCP",
    "tcp.flags.tags": ["SYN", "ACK"],
    "flow.export.ip.addr": EXPORTER,
}
KTRANSLATE = {
    "eventType": "KFlow",
    "timestamp": NOON + 4,
    "src_addr": CLIENT,
    "dst_addr": SERVER,
    "protocol": "TCP",
    "l4_src_port": 40_000,
    "l4_dst_port": 443,
    "tcp_flags": 18,
    "in_pkts": 6,
    "in_bytes": 900,
    "out_pkts": 0,
    "out_bytes": 0,
    "sample_rate": 1,
    "device_name": "edge-1",
}
ECS = {key: FILEBEAT[key] for key in ("@timestamp", "event", "source", "destination", "network")}
ECS_SURICATA = {**ECS, "suricata": {"eve": {"event_type": "flow", "tcp": {"tcp_flags_ts": "12"}}}}
_ECS_ZEEK = {
    **ECS,
    "@timestamp": _FIRST,
    "event": {"duration": 3e9},
    "zeek": {"connection": {"history": "SAh"}},
}
_NFDUMP_SPAN = "2026-01-15 12:00:01,2026-01-15 12:00:04,3.000"
_NFDUMP_LINE = f"{_NFDUMP_SPAN},{CLIENT},{SERVER},40000,443,TCP,...A..S.,0,0,6,900,{'0,' * 31}"
_NFDUMP_LINE += f"{EXPORTER},0/0,1,2026-01-15 12:00:05.000"
_SHORT_NFDUMP_LINE = f"2026-01-15 12:00:01.000,3.000,6,{CLIENT},40000,{SERVER},443,6,900,1"

_NO_FLAGS = [{**FLOW, "tcp_flags": 0}, {**ANSWER, "tcp_flags": 0}]
_OLD_NFDUMP = {{"first": "t_first", "last": "t_last"}.get(key, key): value for key, value in NFDUMP.items()}
_CASES = {
    "native": ("native", FLOW, [FLOW]),
    "goflow2 v2 JSON": ("goflow2-json", goflow2_json(FLOW), [FLOW]),
    "goflow2 v2 protobuf": ("goflow2-protobuf", goflow2_protobuf(FLOW), [FLOW]),
    "goflow2 v2 unprefixed": ("goflow2-protobuf", goflow2_protobuf(FLOW)[1:], [FLOW]),
    "goflow2 v2 rendered by protobuf": ("goflow2-json", PROTOJSON, [FLOW]),
    "goflow2 v1 JSON": ("goflow2-json", GOFLOW_V1, [FLOW]),
    "goflow JSON, quoted": ("goflow2-json", {key: str(value) for key, value in GOFLOW_V1.items()}, [FLOW]),
    "goflow2 v1 protobuf": ("goflow2-protobuf", protobuf(GOFLOW_V1_FIELDS), [FLOW]),
    "goflow2 v1 prefixed": ("goflow2-protobuf", with_prefix(protobuf(GOFLOW_V1_FIELDS)), [FLOW]),
    "goflow PPP fields": ("goflow2-protobuf", protobuf({**GOFLOW_V1_FIELDS, 63: 1, 64: 0xFF03}), [FLOW]),
    "pmacct 1.7": ("pmacct", PMACCT, [FLOW]),
    "pmacct 1.8": ("pmacct", {**PMACCT, "tcp_flags": 18, "ip_proto": "6"}, [FLOW]),
    "pmacct flag names": ("pmacct", {**PMACCT, "tcp_flags": ["ACK", "SYN"]}, [FLOW]),
    "nfdump": ("nfdump-json", NFDUMP, [FLOW]),
    "nfdump 1.6": ("nfdump-json", _OLD_NFDUMP, [FLOW]),
    "nfdump two-way": ("nfdump-json", {**NFDUMP, "out_packets": 4, "out_bytes": 5000}, [FLOW, ANSWER]),
    "zeek": ("zeek", ZEEK, _NO_FLAGS),
    "zeek tagged": ("zeek", {"conn": {**ZEEK, "ts": "2026-01-15T12:00:01.000000Z"}}, _NO_FLAGS),
    "suricata flow": ("suricata", SURICATA_FLOW, [FLOW, {**ANSWER, "tcp_flags": 0x1B}]),
    "suricata netflow": ("suricata", SURICATA_NETFLOW, [FLOW]),
    "aws": ("aws-vpc", AWS, _NO_FLAGS[:1]),
    "aws with further fields": ("aws-vpc", AWS + " vpc-1 subnet-2", _NO_FLAGS[:1]),
    "filebeat": ("filebeat", FILEBEAT, [FLOW, ANSWER]),
    "zeek with history": ("zeek", {**ZEEK, "history": "ShA"}, [FLOW, ANSWER]),
    "nfdump CSV, no header": ("nfdump-csv", _NFDUMP_LINE, [FLOW]),
    "CSV of nfdump 1.7.5, no header": ("nfdump-csv", _SHORT_NFDUMP_LINE, _NO_FLAGS[:1]),
    "netobserv": ("netobserv", NETOBSERV, [FLOW]),
    "netobserv flag names": ("netobserv", {**NETOBSERV, "Flags": ["SYN_ACK"]}, [FLOW]),
    "telegraf v5": ("telegraf", TELEGRAF_V5, [FLOW]),
    "telegraf IPFIX": ("telegraf", TELEGRAF_IPFIX, [FLOW]),
    "telegraf sFlow": ("telegraf", TELEGRAF_SFLOW, [{**FLOW, "duration": 0, "scaled_by": 6}]),
    "nprobe": ("nprobe", NPROBE, [FLOW, ANSWER]),
    "nprobe by number": ("nprobe", _NPROBE_NUMBERS, _NO_FLAGS[:1]),
    "ipfixcol2": ("ipfixcol2", IPFIXCOL2, [FLOW]),
    "logstash v9": ("logstash", LOGSTASH, [FLOW]),
    "logstash ECS": ("logstash", LOGSTASH_ECS, [FLOW]),
    "logstash IPFIX": ("logstash", logstash(**_ELEMENTS), [FLOW]),
    "elastiflow": ("elastiflow", ELASTIFLOW, [FLOW]),
    "ktranslate": ("ktranslate", KTRANSLATE, [{**FLOW, "duration": 0}]),
    "ktranslate on egress": (
        "ktranslate",
        {**KTRANSLATE, "in_pkts": 0, "in_bytes": 0, "out_pkts": 6, "out_bytes": 900},
        [{**FLOW, "duration": 0}],
    ),
    "ECS from suricata": ("filebeat-suricata", ECS_SURICATA, [FLOW, ANSWER]),
    "ECS from zeek": ("filebeat-zeek", _ECS_ZEEK, [FLOW, ANSWER]),
    "packetbeat": ("packetbeat", {**ECS, "flow": {"final": True}}, _NO_FLAGS),
    "generic": (
        "generic",
        {"time": NOON + 4, "dur": 3, "src_ip": CLIENT, "dest_ip": SERVER, "pkts": 6, "octets": 900},
        [{**FLOW, "proto": 0, "sport": 0, "dport": 0, "tcp_flags": 0}],
    ),
    "fastnetmon": ("fastnetmon-json", FASTNETMON, [{**FLOW, "duration": 0}]),
    "fastnetmon protobuf": ("fastnetmon-protobuf", protobuf(_FASTNETMON_FIELDS), [{**FLOW, "duration": 0}]),
}
CASES = {name: (kind, encode(value), flows) for name, (kind, value, flows) in _CASES.items()}
"""By description: the format's name, the Kafka value and the flows that it holds."""
