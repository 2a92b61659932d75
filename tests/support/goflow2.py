"""Messages as goflow2 v2 puts them on Kafka, made from native records (dicts with a numeric `proto`)."""

import json
import socket
from functools import lru_cache

EXPORTER = "192.0.2.1"
_NO_MAC = "00:00:00:00:00:00"
_PROTOCOLS = {1: "ICMP", 6: "TCP", 17: "UDP", 58: "IPv6-ICMP"}


def goflow2_json(record):
    """All 49 keys of the default formatter: a little over 900 bytes."""
    start, end, received = _nanoseconds(record)
    message = {
        "type": "IPFIX",
        "time_received_ns": received,
        "sequence_num": 70_001,
        "sampling_rate": record.get("sampling_rate", 0),
        "sampler_address": record.get("exporter", EXPORTER),
        "time_flow_start_ns": start,
        "time_flow_end_ns": end,
        "bytes": record.get("bytes", 0),
        "packets": record.get("packets", 1),
        "src_addr": record["src"],
        "dst_addr": record["dst"],
        "etype": "IPv6" if ":" in record["src"] else "IPv4",
        "proto": _PROTOCOLS.get(record.get("proto", 0), "HOPOPT"),
        "src_port": record.get("sport", 0),
        "dst_port": record.get("dport", 0),
        "in_if": 3,
        "out_if": 7,
        **dict.fromkeys(("src_mac", "dst_mac"), _NO_MAC),
        **dict.fromkeys(("src_vlan", "dst_vlan", "vlan_id", "ip_tos", "forwarding_status"), 0),
        "ip_ttl": 57,
        "ip_flags": 0,
        "tcp_flags": record.get("tcp_flags", 0),
        **dict.fromkeys(("icmp_type", "icmp_code", "ipv6_flow_label", "fragment_id", "fragment_offset"), 0),
        "src_as": 64_500,
        "dst_as": 64_501,
        "next_hop": "",
        "next_hop_as": 0,
        **dict.fromkeys(("src_net", "dst_net"), "0.0.0.0/0"),
        "bgp_next_hop": "",
        **{key: [] for key in ("bgp_communities", "as_path", "mpls_ttl", "mpls_label", "mpls_ip")},
        **dict.fromkeys(("observation_domain_id", "observation_point_id"), 0),
        **{key: [] for key in ("layer_stack", "layer_size", "ipv6_routing_header_addresses")},
        "ipv6_routing_header_seg_left": 0,
    }
    return json.dumps(message, separators=(",", ":")).encode()


def goflow2_protobuf(record):
    """The same message with `-format=bin`: about 100 bytes behind a length prefix."""
    start, end, received = _nanoseconds(record)
    fields = {
        1: 4,
        3: record.get("sampling_rate", 0),
        4: 70_001,
        6: packed(record["src"]),
        7: packed(record["dst"]),
        9: record.get("bytes", 0),
        10: record.get("packets", 1),
        11: packed(record.get("exporter", EXPORTER)),
        14: 64_500,
        15: 64_501,
        18: 3,
        19: 7,
        20: record.get("proto", 0),
        21: record.get("sport", 0),
        22: record.get("dport", 0),
        25: 57,
        26: record.get("tcp_flags", 0),
        30: 0x86DD if ":" in record["src"] else 0x0800,
        110: received,
        111: start,
        112: end,
    }
    return with_prefix(protobuf(fields))


def protobuf(fields):
    """A message from integers and bytes by field number. Zero and empty ones are left out."""
    return b"".join([_field(number, value) for number, value in fields.items() if value])


@lru_cache(4096)
def _field(number, value):
    if isinstance(value, bytes):
        return varint(number << 3 | 2) + with_prefix(value)
    return varint(number << 3) + varint(value)


def with_prefix(body):
    return varint(len(body)) + body


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def packed(address):
    return socket.inet_pton(socket.AF_INET6 if ":" in address else socket.AF_INET, address)


def _nanoseconds(record):
    end = round(record["ts"] * 1e6) * 1000
    return end - round(record.get("duration", 0) * 1e6) * 1000, end, end + 250_440_057
