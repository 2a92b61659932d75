"""Which routes an event calls for, and what never becomes one."""

import json
import re
from ipaddress import ip_address, ip_network

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ctd_worker.errors import UserError
from ctd_worker.respond.bgp.policy import RoutePolicy
from ctd_worker.respond.networks import ProtectedNetworks
from ctd_worker.respond.notices import parse_notice
from tests.support.responding import DNS, NTP, PROTECT, SYN, VICTIM, a_filter, a_scope, event, notice

HOPS = (ip_address("192.0.2.1"), ip_address("100::1"))
TO_VICTIM = f"destination {VICTIM}/32;"


def policy(protect=PROTECT, ignore=(), **chosen):
    return RoutePolicy(a_scope(protect, ignore, **chosen))


def matches(demand):
    return [route.match for route in demand.routes]


@pytest.mark.parametrize(
    ("keys", "terms"),
    [
        ({"protocol": 47}, "protocol 47;"),
        ({"destination_ports": (0, 1023)}, "destination-port [ >=0&<=1023 ];"),
        ({"packet_bytes": (468, 468)}, "packet-length =468;"),
        ({"packet_bytes": (0, 46)}, "packet-length [ >=0&<=46 ];"),
        ({"tcp_flags_set": 0x12, "tcp_flags_clear": 0x05}, "tcp-flags [ =syn&=ack&!fin&!rst ];"),
        ({"protocol": 6, "tcp_flags_set": 0, "tcp_flags_clear": 0}, "protocol tcp;"),
        (
            {"fragment": True, "source_ports": (0, 0), "destination_ports": (0, 0)},
            "fragment [ is-fragment ];",
        ),
        ({"sources": ["198.51.100.7"]}, "source 198.51.100.7/32;"),
    ],
)
def test_a_safe_filter_becomes_a_discard(keys, terms):
    [route] = policy().demand(notice(filters=[a_filter(**keys)])).routes
    assert (route.match, route.then) == (f"{TO_VICTIM} {terms}", "discard")


def test_the_ipv6_fragment_header_is_matched_as_a_fragment():
    demand = policy().demand(notice(victim="2001:db8::1", filters=[a_filter(protocol=44)]))
    assert matches(demand) == ["destination 2001:db8::1/128; fragment [ is-fragment ];"]


@pytest.mark.parametrize("sources", [[], ["2001:db8::/48"]])
def test_a_filter_whose_sources_cannot_reach_the_victim_blocks_nothing(sources):
    assert not policy().demand(notice(filters=[a_filter(protocol=17, sources=sources)])).routes


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"sources": ["0.0.0.0/0"]},
        {"tcp_flags_set": 0},
        {"packet_bytes": (0, 65535)},
        {"packet_bytes": (0, 1500)},
        {"packet_bytes": (20, 65535), "fragment": False},
        {"tcp_flags_set": 3, "tcp_flags_clear": 2},
        {"fragment": True, "source_ports": (53, 53)},
        {"fragment": True, "tcp_flags_clear": 16},
        {"protocol": 1, "destination_ports": (8, 8)},
        {"protocol": 17, "tcp_flags_clear": 16},
        {"protocol": 256},
        {"source_ports": (9, 8)},
        {"source_ports": (-1, 8)},
        {"packet_bytes": (0, 65536)},
        {"tcp_flags_set": -1},
        {"protocol": 17, "sources": ["198.51.100.1", "198.51.100.2; shutdown"]},
        {"protocol": 17, "sources": ["2001:db8::1%\nshutdown"]},
    ],
)
def test_a_bad_filter_costs_only_itself(keys):
    demand = policy().demand(notice(filters=[a_filter(**keys), NTP]))
    assert matches(demand) == [f"{TO_VICTIM} protocol udp; source-port =123;"]
    assert list(demand.refusals) == ["bad_filter"]


@pytest.mark.parametrize(
    ("lack", "victim", "left"),
    [
        ("packet-length", VICTIM, [NTP, SYN]),
        ("tcp-flags", VICTIM, [DNS, NTP]),
        ("source-port", "2001:db8::1", [SYN]),
        ("ipv6-packet-length", "2001:db8::1", [NTP, SYN]),
        ("ipv6-packet-length", VICTIM, [DNS, NTP, SYN]),
    ],
)
def test_a_rule_that_needs_what_the_routers_lack_is_left_out_and_not_widened(lack, victim, left):
    demand = policy(routers_lack=(lack,), rate_limit=1e6).demand(
        notice(victim=victim, filters=[DNS, NTP, SYN])
    )
    assert demand.routes == policy(rate_limit=1e6).demand(notice(victim=victim, filters=left)).routes
    assert list(demand.refusals) == ["routers_lack"] * (len(left) < 3)


def test_packets_that_an_event_calls_both_safe_and_not_safe_are_not_discarded():
    filters = [a_filter(protocol=44), a_filter(fragment=True, safe=False)]
    assert policy().demand(notice(victim="2001:db8::1", filters=filters)).routes == []


def test_a_filter_that_is_not_safe_is_limited_only_on_request():
    attack = notice(filters=[SYN, DNS])
    assert [route.then for route in policy().demand(attack).routes] == ["discard"]
    limited = policy(rate_limit=8e6).demand(attack)
    assert [route.then for route in limited.routes] == ["discard", "rate-limit 1000000"]


@pytest.mark.parametrize(
    ("victim", "pps", "above", "expected"),
    [
        (VICTIM, 2e6, (), False),
        (VICTIM, 2e6, (("pps", 1e6),), True),
        (VICTIM, 1e6, (("pps", 1e6),), False),
        (VICTIM, 2e5, (("pps", 1e6), ("bps", 1e9)), True),
        ("203.0.113.0/25", 2e6, (("pps", 1e6),), False),
        ("198.51.100.1", 2e6, (("pps", 1e6),), False),
    ],
)
def test_only_a_protected_host_above_the_rate_is_blackholed(victim, pps, above, expected):
    demand = policy(blackhole_above=above, blackhole_next_hops=HOPS).demand(notice("start", victim, pps=pps))
    assert any(route.action == "blackhole" for route in demand.routes) == expected


@pytest.mark.parametrize(
    ("victim", "reason"),
    [("198.51.100.1", "outside_protect"), ("202.0.0.0/7", "too_wide"), ("2001:db8::/47", "too_wide")],
)
def test_a_victim_that_is_foreign_or_too_wide_gets_no_route(victim, reason):
    demand = policy().demand(notice(victim=victim))
    assert (demand.routes, list(demand.refusals)) == ([], [reason])


def test_a_victim_wider_than_what_is_protected_gets_routes_for_the_protected_parts():
    protect = ["203.0.113.0/25", "203.0.113.128/25", "203.0.1.0/24", "198.51.100.0/24"]
    demand = policy(protect).demand(notice(victim="203.0.0.0/16"))
    assert [match.split()[1] for match in matches(demand)] == ["203.0.1.0/24;", "203.0.113.0/24;"]


PREFIXES = st.builds(
    lambda host, length: ip_network((0xCB007100 + host, length), strict=False),
    st.integers(0, 31),
    st.integers(26, 32),
)


@settings(derandomize=True, max_examples=100, deadline=None)
@given(PREFIXES, st.lists(PREFIXES, min_size=1, max_size=4), st.lists(PREFIXES, max_size=2))
def test_routes_cover_exactly_the_protected_addresses_of_the_victim(victim, protect, ignore):
    demand = policy(map(str, protect), map(str, ignore)).demand(notice(victim=str(victim)))
    covered = [ip_network(re.match(r"destination (\S+);", match)[1]) for match in matches(demand)]
    assert sorted(host for each in covered for host in each) == [
        host
        for host in victim
        if any(host in each for each in protect) and not any(host in each for each in ignore)
    ]


@pytest.mark.parametrize("ignore", [VICTIM, "203.0.113.9/24", "::ffff:203.0.113.0/120"])
def test_an_ignored_host_gets_no_rule_and_no_blackhole(ignore):
    demand = policy(ignore=[ignore], blackhole_above=(("pps", 1),), blackhole_next_hops=HOPS).demand(notice())
    assert (demand.routes, list(demand.refusals)) == ([], ["ignored"])


@pytest.mark.parametrize(
    ("network", "inside", "outside"),
    [("::/0", "2001:db8::1", VICTIM), ("::/64", "::9", VICTIM), ("0.0.0.0/0", VICTIM, "::cb00:710a")],
)
def test_a_network_covers_only_its_own_ip_version(network, inside, outside):
    victims = [notice(victim=inside), notice(victim=outside)]
    protecting, ignoring = ProtectedNetworks([network]), ProtectedNetworks([], [network])
    assert [bool(policy([network]).demand(each).routes) for each in victims] == [True, False]
    assert [protecting.may_ban(each.local) for each in victims] == [True, False]
    all_but = policy(["0.0.0.0/0", "::/0"], [network])
    assert [bool(all_but.demand(each).routes) for each in victims] == [False, True]
    assert [ignoring.ignores(each.local) for each in victims] == [True, False]


def test_a_policy_that_cannot_work_is_refused():
    with pytest.raises(UserError, match="--exabgp needs --protect"):
        policy(protect=())
    with pytest.raises(UserError, match="needs an IPv6 --blackhole-next-hop"):
        policy(blackhole_above=(("pps", 1),), blackhole_next_hops=HOPS[:1])


@pytest.mark.parametrize(
    "change",
    [
        {"victim": "203.0.113.1; reboot"},
        {"victim": "2001:db8::1%$(reboot)"},
        {"victim": "--help"},
        {"victim": "203.0.113.1/24"},
        {"time": "yesterday"},
        {"time": "2024-01-01T00:00:00"},
        {"event": "ban"},
        {"schema": 2},
        {"traffic": {"packets_per_second": -1, "bits_per_second": 0, "sources": 0}},
        {"filters": [{"protocol": "17; shutdown", "attack_share": 1, "usual_share": 0, "safe": True}]},
    ],
)
def test_an_unsound_event_is_not_taken(change):
    with pytest.raises(ValueError, match=r"\w"):
        parse_notice(json.dumps(json.loads(event()) | change).encode(), 0, 0, 0)


def test_an_event_without_filters_is_taken_and_gets_no_rule():
    released = {key: value for key, value in json.loads(event()).items() if key not in ("filters", "mix")}
    demand = policy().demand(parse_notice(json.dumps(released).encode(), 0, 0, 0))
    assert (demand.routes, list(demand.refusals)) == ([], ["no_filter"])
