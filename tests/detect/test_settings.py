"""What the operator's settings do."""

import math

import msgspec
import numpy as np
import pytest

from ctd_worker.detect.factory import make_detector
from ctd_worker.detect.settings import DetectorSettings, RateLimit
from tests.support.traffic import (
    NTP,
    OTHER,
    SERVER,
    SYN,
    Traffic,
    assert_named,
    block,
    feed,
    named,
    names,
    seconds,
    starts,
    victims,
)

IPV6_HOST = "2001:db8:1::1"


@pytest.fixture(scope="module")
def three_attacks():
    traffic = Traffic()
    traffic.serve(80)
    for victim, count in ((SERVER, 900), (OTHER, 300), (IPV6_HOST, 60)):
        traffic.send(block("100.64.0.0/16", count), victim, 70, 80, **NTP)
    return traffic


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [SERVER, OTHER]),
        ({"sensitivity": 2}, [SERVER, OTHER, IPV6_HOST]),
        ({"sensitivity": 0.2}, [SERVER]),
        ({"min_sources": 1000}, []),
        ({"min_sources": 20, "protect": ("198.51.100.0/24", "2001:db8::/32")}, [OTHER, IPV6_HOST]),
        ({"protect": ("0.0.0.0/0",), "ignore": (SERVER,), "min_sources": 20}, [OTHER]),
        ({"trust": ("100.64.0.0/23",)}, [SERVER]),
        ({"trust": (SERVER,), "ignore": ("100.64.0.0/10",)}, [SERVER, OTHER]),
        ({"warmup": 80}, [SERVER, OTHER]),
        ({"warmup": 80, "min_sources": 200}, [SERVER]),
    ],
    ids=str,
)
def test_which_attacks_are_reported(three_attacks, options, expected):
    assert victims(three_attacks.events(**options)) == expected


def test_trusted_sources_are_not_named_or_counted(three_attacks):
    [start] = starts(three_attacks.events(trust=("100.64.0.0/23",)))
    assert set(start.attackers) == names(block("100.64.0.0/16", 900)[512:])
    assert start.traffic.sources == 900 - 512 + 33


@pytest.mark.parametrize("listed", [0, 7])
def test_the_list_is_cut_but_the_count_is_not(three_attacks, listed):
    start = three_attacks.events(max_attackers=listed)[0]
    assert (len(start.attackers), start.attacker_count) == (listed, 900)


def test_warm_up_counts_only_steps_with_traffic():
    traffic = Traffic()
    traffic.add([0, 5, 86_400], traffic.pool(3), SERVER)
    detector = make_detector(DetectorSettings())
    assert detector.status().warmup_remaining == 60
    feed(detector, traffic.slabs())
    assert detector.status().warmup_remaining == 45


@pytest.mark.parametrize("limit", [{"pps": 1000}, {"bps": 8e5}], ids=str)
def test_a_ceiling_fires_for_one_source_during_warm_up(limit):
    traffic = Traffic()
    source = traffic.pool(1)
    traffic.send(source, SERVER, 0, 20, packets=5050)
    traffic.send(source, "192.0.2.11", 0, 20, packets=4950)
    traffic.send(source, "192.0.2.200", 0, 20, packets=50_000)
    traffic.send(source, OTHER, 0, 20, packets=50_000)
    ceilings = (RateLimit("192.0.2.128/25", 1e6, 1e9), RateLimit("192.0.2.0/24", **limit))
    [start] = starts(traffic.events(ceilings=ceilings))
    assert (start.victim, start.rule, seconds(start.time)) == (SERVER, "ceiling", 5)
    assert set(start.attackers) == names(source)


def test_a_narrower_ceiling_in_bits_leaves_a_wider_one_in_packets_on():
    traffic = Traffic()
    traffic.send(traffic.pool(1), SERVER, 0, 10, packets=10_000)
    [start] = starts(traffic.events(ceilings=(RateLimit("0.0.0.0/0", pps=1000), RateLimit(SERVER, bps=1e9))))
    assert msgspec.structs.astuple(start.excess) == ("all traffic", "packets_per_second", 2000, 1000)


def test_trusting_a_servers_clients_does_not_hide_a_flood_that_it_answers():
    traffic = Traffic()
    traffic.reverse(traffic.send(block("100.64.0.0", 1000), SERVER, 0, 140, dport=53))
    bots = traffic.pool(3000)
    traffic.reverse(traffic.send(bots, SERVER, 100, 140, dport=53))
    events = traffic.events(trust=("100.64.0.0/16",))
    assert victims(events) == [SERVER]
    assert_named(events, bots)


def test_a_regular_client_that_breaks_a_ceiling_is_named_alone():
    traffic = Traffic()
    culprit = traffic.serve(150)[:1]
    traffic.send(culprit, SERVER, 120, 150, **(SYN | {"packets": 100_000}))
    assert named(traffic.events(ceilings=(RateLimit(SERVER, pps=5000),))) == names(culprit)


@pytest.mark.parametrize(("pps", "expected"), [(990, [SERVER]), (1010, [])])
@pytest.mark.parametrize("export", ["one day-long stream", "together", "staggered"])
def test_ceilings_hold_long_flows_to_their_true_rate(export, pps, expected):
    traffic = Traffic()
    sources = traffic.pool(120)
    if export == "one day-long stream":
        traffic.add(100, sources[:1], SERVER, duration=79_200, packets=79_200_000)
    else:
        for minute in range(0, 240, 60):
            times = minute + (1.0 if export == "together" else np.arange(120) / 2)
            traffic.add(times, sources, SERVER, duration=60, packets=500)
    assert victims(traffic.events(ceilings=(RateLimit(SERVER, pps=pps),), warmup=1000)) == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step": 0}, "step must be between"),
        ({"sensitivity": math.nan}, "sensitivity must be between"),
        ({"warmup": -1}, "warmup must be between"),
        ({"max_attackers": 10**6}, "max_attackers must be between 0 and 20,000"),
        ({"detector": "magic"}, "residual or paper"),
        ({"protect": ("10.0.0.0/33",)}, "protect: '10.0.0.0/33' is not"),
        (
            {"detector": "paper", "ceilings": (RateLimit(SERVER, pps=1),)},
            "ceilings need the residual detector",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        DetectorSettings(**options)


@pytest.mark.parametrize("limits", [{}, {"pps": 0}, {"bps": math.inf}])
def test_a_ceiling_needs_a_real_limit(limits):
    with pytest.raises(ValueError, match="rate for"):
        RateLimit(SERVER, **limits)
