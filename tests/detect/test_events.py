"""What events say, and their published schema."""

import json
from itertools import pairwise
from pathlib import Path

import jsonschema
import msgspec
import numpy as np
import pytest

from ctd_worker.detect.events import Event, Vector, event_schema, format_time
from ctd_worker.detect.settings import MOST_ATTACKERS
from tests.support.traffic import BARE, DNS, NTP, OTHER, SERVER, SYN, Traffic, block, seconds

DOCS = Path(__file__).parents[2] / "docs"
FRAGMENTS = {"proto": 17, "sport": 0, "dport": 0, "size": 1400}


@pytest.fixture(scope="module")
def story():
    traffic = Traffic()
    traffic.serve(750, newcomers=0)
    traffic.send(block("100.64.0.0/24", 200), SERVER, 100, 400, **NTP)
    traffic.send(block("100.64.1.0/24", 100), SERVER, 100, 400, **(NTP | {"packets": 12}))
    traffic.send(block("100.64.1.0/24", 100), SERVER, 200, 205, **(NTP | {"packets": 50}))
    traffic.send(block("100.64.0.0/23", 300), OTHER, 745, 750, **NTP)
    return traffic.events()


def test_start_gives_the_rates_against_the_usual(story):
    start = story[0]
    assert msgspec.structs.astuple(start.usual) == (60, 60 * 400 * 8, 30)
    assert msgspec.structs.astuple(start.traffic) == (460, 60 * 400 * 8 + 400 * 468 * 8, 330)
    assert (seconds(start.began), start.attacker_count, start.summary) == (100, 300, None)
    assert start.unexplained > 0.9


def test_attackers_and_their_prefixes_come_heaviest_first(story):
    assert story[0].attackers[99:101] == ["100.64.1.99", "100.64.0.0"]
    prefixes = [msgspec.structs.astuple(prefix) for prefix in story[0].source_prefixes]
    assert prefixes == [("100.64.1.0/24", 100, 0.6), ("100.64.0.0/24", 200, 0.4)]


def test_end_carries_duration_peak_and_totals(story):
    summary = story[-2].summary
    assert (summary.duration_seconds, summary.peak.packets_per_second) == (300, 1460)
    assert summary.total_packets == 60 * 2300 + 5000
    assert summary.total_bytes == 60 * (300 * 400 + 2000 * 468) + 5000 * 468


def test_updates_slow_down_to_one_a_minute_and_start_over_when_the_rate_leaps(story):
    times = [seconds(event.time) for event in story[:-2]]
    assert [later - earlier for earlier, later in pairwise(times)] == [10, 20, 40, 30, 10, 20, 40, 60, 60]


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        ([SYN], Vector("syn_flood", 6, None, 443, 2, 44)),
        ([SYN | {"tcp_flags": 0}], Vector("syn_flood", 6, None, 443, None, 44)),
        ([SYN | {"tcp_flags": 0x10}], Vector("tcp_flood", 6, None, 443, 0x10, 44)),
        ([DNS], Vector("dns_reflection", 17, 53, None, None, 1400)),
        ([DNS, FRAGMENTS | {"packets": 6}], Vector("dns_reflection", 17, 53, None, None, 1400)),
        ([NTP | {"dport": 80}], Vector("ntp_reflection", 17, 123, 80, None, 468)),
        ([{"sport": 161}], Vector("snmp_reflection", 17, 161, None, None, 100)),
        ([{"sport": 11211}], Vector("other_reflection", 17, 11211, None, None, 100)),
        ([{"proto": 6, "sport": 80, "tcp_flags": 0x12}], Vector("other_reflection", 6, 80, None, 0x12, 100)),
        ([{"dport": 9}], Vector("udp_flood", 17, None, 9, None, 100)),
        ([{"proto": 58}], Vector("icmp_flood", 58, None, None, None, 100)),
        ([FRAGMENTS], Vector("fragments", 17, None, None, None, 1400)),
        ([SYN | {"packets": 4}, NTP], Vector("mixed", None, None, None, None, 256)),
        ([{"proto": 47}], Vector("unknown", 47, None, None, None, 100)),
        ([BARE], Vector("unknown")),
    ],
    ids=lambda value: getattr(value, "kind", ""),
)
def test_vectors(parts, expected):
    traffic = Traffic()
    traffic.serve(5, OTHER, each_step=1)
    for fields in parts:
        traffic.send(None, SERVER, 0, 5, 400, **fields)
    [start] = traffic.events(warmup=0)
    assert (start.vector, start.attacker_count) == (expected, 400 * len(parts))


def test_udp_from_an_exporter_without_ports_is_not_taken_for_fragments():
    traffic = Traffic()
    traffic.send(None, SERVER, 0, 5, 400, **FRAGMENTS)
    assert traffic.events(warmup=0)[0].vector.kind == "udp_flood"


def test_sources_that_come_back_are_not_spoofed():
    traffic = Traffic()
    traffic.send(traffic.pool(1000), SERVER, 0, 30, 400, **SYN)
    assert not traffic.events(warmup=0)[-1].spoofed


def test_the_largest_event_fits_a_kafka_message():
    traffic = Traffic()
    longest = traffic.rng.integers(0, 2**64, (30_000, 2), np.uint64) | np.uint64(0x1000_1000_1000_1000)
    traffic.send(longest, SERVER, 0, 5, **SYN)
    [start] = traffic.events(warmup=0, max_attackers=MOST_ATTACKERS)
    assert len(start.attackers) == MOST_ATTACKERS
    assert len(msgspec.json.encode(start)) < 900_000


def test_the_published_schema_is_current_and_fits_real_events(story):
    schema = json.loads((DOCS / "event.schema.json").read_text())
    assert schema == event_schema(), "run scripts/write_schema.py"
    validator = jsonschema.Draft202012Validator(schema)
    assert story[-1].resembles
    for event in story:
        validator.validate(json.loads(msgspec.json.encode(event)))
    assert not validator.is_valid(msgspec.to_builtins(story[0]) | {"event": "begin"})


def test_the_manual_shows_a_valid_event_and_names_every_field():
    page = (DOCS / "events.md").read_text()
    assert msgspec.json.decode(page.split("```json")[1].split("```")[0], type=Event).event == "start"
    assert [field for field in Event.__struct_fields__ if f"`{field}`" not in page] == []


def test_times_have_milliseconds_only_when_needed():
    assert [format_time(0), format_time(0.1 * 3)] == ["1970-01-01T00:00:00Z", "1970-01-01T00:00:00.300Z"]
