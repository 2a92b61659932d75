"""Traffic that is reported twice counts once, or brings a warning with the setting."""

import pytest

from tests.support import collectors
from tests.support.collectors import FILEBEAT, FLOW, IPFIXCOL2, LOGSTASH_ASA, NFDUMP, NPROBE, ZEEK, telegraf
from tests.support.decoding import CLIENT, SERVER, decode, native, read, rows, told
from tests.support.goflow2 import EXPORTER, goflow2_json, goflow2_protobuf, protobuf


def with_netflow(record, **fields):
    return {**record, "netflow": {**record["netflow"], **fields}}


MIRRORS = {
    "nfdump": {**NFDUMP, "out_packets": 6, "out_bytes": 900},
    "bytes alone": {**NFDUMP, "out_packets": None, "out_bytes": 900},
    "nprobe": {**NPROBE, "OUT_PKTS": 6, "OUT_BYTES": 900},
    "logstash": with_netflow(collectors.LOGSTASH, out_pkts=6, out_bytes=900),
    "telegraf": telegraf("NetFlowV9", in_packets=6, in_bytes=900, out_packets=6, out_bytes=900),
    "filebeat": {**FILEBEAT, "destination": {"ip": SERVER, "packets": 6, "bytes": 900}},
    "nfdump CSV": f"sa,da,pr,ipkt,ibyt,opkt,obyt\n{CLIENT},{SERVER},6,6,900,6,900",
}


@pytest.mark.parametrize("case", MIRRORS)
def test_no_reverse_flow_is_made_of_mirrored_counters(case):
    assert rows(decode(MIRRORS[case]), "src", "packets", "bytes") == [(CLIENT, 6, 900)]
    (warning,) = told([MIRRORS[case]], [MIRRORS[case]])
    assert "equal_answers" in warning


def test_a_routers_count_of_leaving_packets_is_no_answer():
    record = with_netflow(collectors.LOGSTASH, in_pkts=None, in_bytes=None, out_pkts=6, out_bytes=900)
    assert (rows(decode(record)), told([record])) == ([FLOW], [])


def test_a_firewalls_event_without_counts_is_no_flow():
    decoded = decode(collectors.logstash(ipv4_src_addr=CLIENT, ipv4_dst_addr=SERVER, fw_event=1))
    assert (decoded.non_flow, decoded.rejects) == (1, [])


@pytest.mark.parametrize(
    "record",
    [
        {**ZEEK, "@stream": "conn_long"},
        {**FILEBEAT, "zeek": {"session_id": "C1"}, "event": {"dataset": "zeek.open_conn"}},
        {
            "source.ip": CLIENT,
            "destination.ip": SERVER,
            "source.bytes": 9,
            "suricata.eve.event_type": "alert",
        },
    ],
)
def test_a_shipper_does_not_hide_that_counts_repeat(record):
    assert decode(record).non_flow == 1


def test_answers_count_if_they_differ_or_their_producer_is_believed():
    believed = {"based_on": "nfdump-json", "equal_answers": True}
    for decoded in (
        decode({**MIRRORS["nfdump"], "out_bytes": 901}),
        decode({**ZEEK, "resp_pkts": 6, "resp_ip_bytes": 900}),
        decode(MIRRORS["nfdump"], mapping=believed),
    ):
        assert rows(decoded, "src") == [(CLIENT,), (SERVER,)]


@pytest.mark.parametrize(
    ("update", "delete"),
    [
        (LOGSTASH_ASA, with_netflow(LOGSTASH_ASA, fw_event=2)),
        ({**NFDUMP, "event_id": "5"}, {**NFDUMP, "event_id": "2"}),
        tuple(with_netflow(FILEBEAT, firewall_event=event) for event in (5, 2)),
        tuple(
            telegraf("IPFIX", in_packets=1, in_bytes=9, fw_event=event)
            for event in ("flow update", "flow deleted")
        ),
    ],
    ids=["logstash", "nfdump", "filebeat", "telegraf"],
)
def test_a_firewalls_update_and_delete(update, delete):
    def advised(*batches, **settings):
        return sum("--firewall-event update" in line for line in told(*batches, **settings))

    assert (advised([update], [delete], [delete]), advised([delete], [delete])) == (1, 0)
    assert advised([update, delete], firewall_event="update") == 0
    for kept, event in enumerate(("update", "delete")):
        decoded = decode(update, delete, FLOW, firewall_event=event)
        assert (set(decoded.flows.origin.tolist()), decoded.excluded) == ({kept, 2}, 1)


def test_running_totals_bring_a_warning_and_can_be_counted_at_their_end():
    bare = {key: value for key, value in IPFIXCOL2.items() if "Delta" not in key}
    reports = [
        {
            **bare,
            "iana:packetTotalCount": total,
            "iana:octetTotalCount": 60 * total,
            "iana:flowEndReason": why,
        }
        for total, why in ((5, 2), (8, 2), (9, 1))
    ]
    (warning,) = told(reports)
    assert "--final-totals" in warning
    increment = {**reports[0], **IPFIXCOL2}
    assert told([increment, collectors.TELEGRAF_SFLOW]) == told(reports, final_totals=True) == []
    assert decode(*reports, increment, final_totals=True).flows.packets.tolist() == [9, 6]


def test_both_suricata_logs_on_a_topic_bring_a_warning():
    batches = [collectors.SURICATA_FLOW], [collectors.SURICATA_NETFLOW]
    (warning,) = told(*batches)
    assert "counted twice" in warning
    assert told(*batches, format="suricata-flow") == []


@pytest.mark.parametrize(
    ("ingress", "egress"),
    [
        ({**NFDUMP, "direction": 0}, {**NFDUMP, "direction": 1}),
        tuple({**collectors.PMACCT, "sampling_direction": letter} for letter in "ie"),
        tuple(telegraf("sFlowV5", l2_bytes=60, direction=word) for word in ("ingress", "egress")),
        tuple(protobuf({**collectors.GOFLOW_V1_FIELDS, 42: number}) for number in (0, 1)),
    ],
    ids=["nfdump", "pmacct", "telegraf", "protobuf"],
)
def test_one_direction_can_be_kept(ingress, egress):
    for kept, direction in enumerate(("ingress", "egress")):
        decoded = decode(ingress, egress, direction=direction)
        assert (decoded.flows.origin.tolist(), decoded.excluded) == ([kept], 1)
    assert told([ingress, egress], direction="ingress") == []


@pytest.mark.parametrize(
    ("interfaces", "kept"),
    [
        (("1",), [0, 2]),
        (("1", "2"), [0, 1, 2, 3]),
        (("Edge=2",), [1, 2, 3]),
        (("edge=2", "1"), [1, 2]),
    ],
)
def test_interfaces_can_be_kept_for_all_exporters_or_for_one(interfaces, kept):
    text = "src,dst,exporter,in_interface\n"
    text += "".join(
        f"{CLIENT},{SERVER},{name},{number}\n" for name in ("edge", EXPORTER) for number in (1, 2)
    )
    assert (read(text, interfaces=interfaces).flows.origin - 2).tolist() == kept


def test_goflow2s_input_interface():
    values = goflow2_json(FLOW), goflow2_protobuf(FLOW)
    assert [decode(*values, interfaces=(f"{EXPORTER}={number}",)).excluded for number in (3, 7)] == [0, 2]


@pytest.mark.parametrize(
    ("settings", "flag"), [({"direction": "egress"}, "--direction"), ({"interfaces": ("1",)}, "--interface")]
)
def test_records_without_the_field_are_kept_with_a_warning(settings, flag):
    (warning,) = told([native()], **settings)
    assert (flag in warning, len(decode(native(), **settings).flows)) == (True, 1)
