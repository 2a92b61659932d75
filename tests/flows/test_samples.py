"""Real collectors' output, against the totals that come with it. It is not part of the repository."""

import json
import re
from collections import Counter

import pytest

from tests.support.decoding import NOON, decode, read, rows
from tests.support.system import ROOT

SAMPLES = ROOT.parent / "shared" / "formats" / "samples"
if not SAMPLES.is_dir():
    pytest.skip("the collectors' samples are not in ../shared", allow_module_level=True)

_ROW = re.compile(r"^\| (\S+?)(, \.bin\.hex)? \| \d+ \| (\d+) \| (\d+) \| (yes|no) \|", re.MULTILINE)
TOTALS = {
    name: (int(packets), int(octets), exact == "yes")
    for first, also_hex, packets, octets, exact in _ROW.findall((SAMPLES / "README.md").read_text())
    for name in [first, *([first.replace(".jsonl", ".bin.hex")] if also_hex else [])]
}
REFUSED = {
    "pmacctd_no_aggregate.jsonl": "missing_field",
    "nfdump_nfcapd_ipfix_forced_rate.json": "bad_counter",
}


def sample(name, **settings):
    return read((SAMPLES / name).read_bytes(), **settings)


def per_pair(decoded):
    totals = Counter()
    for src, dst, packets in rows(decoded, "src", "dst", "packets"):
        totals[src, dst] += packets
    return totals


@pytest.mark.parametrize("name", [name for name in TOTALS if name not in REFUSED and "arp" not in name])
def test_a_sample_gives_its_totals(name):
    packets, octets, exact = TOTALS[name]
    stated = SAMPLES / name.replace(".bin.hex", ".jsonl")
    rate = max([1, *map(int, re.findall(r'"sampling_rate": ?(\d+)', stated.read_text()))])
    decoded = sample(name)
    assert decoded.rejects == []
    assert (decoded.flows.packets.sum(), decoded.flows.bytes.sum()) == (packets * rate, octets * rate)
    if exact:
        assert per_pair(decoded) == per_pair(sample("pmacctd_no_timestamps.jsonl"))


def test_nfdumps_csv_reads_the_same_without_its_header():
    lines = (SAMPLES / "nfdump_nfcapd_ipfix.csv").read_text().splitlines()
    assert rows(read("\n".join(lines[1:-3]))) == rows(sample("nfdump_nfcapd_ipfix.csv")) != []


@pytest.mark.parametrize("name", REFUSED)
def test_an_unusable_sample_is_refused_whole(name):
    decoded = sample(name)
    assert (len(decoded.flows), {reject.reason for reject in decoded.rejects}) == (0, {REFUSED[name]})


@pytest.mark.parametrize("name", [name for name in TOTALS if name.endswith(".hex")])
def test_protobuf_values_equal_their_json(name):
    binary = decode(*map(bytes.fromhex, (SAMPLES / name).read_text().split()))
    text = sample(name.replace(".bin.hex", ".jsonl"))
    assert (rows(binary), binary.non_flow, binary.rejects) == (rows(text), text.non_flow, [])


@pytest.mark.parametrize("name", [name for name in TOTALS if name.endswith(".messages.json")])
def test_kafka_values_equal_their_dump(name):
    values = [message["value"] for message in json.loads((SAMPLES / name).read_text())]
    assert rows(decode(*values)) == rows(sample(name))


@pytest.mark.parametrize(
    ("name", "zone"),
    [
        ("nfacctd_default_tz_est.jsonl", "America/New_York"),
        ("nfacctd_epoch.jsonl", "America/New_York"),
        ("nfacctd_rfc3339_utc.jsonl", "Asia/Tokyo"),
        ("nfacctd_default.jsonl", None),
        ("nfdump_nfcapd_ipfix.json", None),
    ],
)
def test_collectors_agree_on_the_times_of_one_export(name, zone):
    keys = "ts", "duration", "src", "dst", "proto", "sport", "dport", "tcp_flags"
    expected = sorted(rows(sample("goflow2_ipfix.jsonl"), *keys))
    assert NOON < expected[0][0] < NOON + 10
    assert sorted(rows(sample(name, timezone=zone), *keys)) == expected
