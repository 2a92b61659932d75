"""What each customer's policy allows: flowspec, blackholes, diversion and outgoing attacks."""

from ipaddress import ip_network

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from ctd_worker.errors import UserError
from tests.support.responding import DNS, NTP, VICTIM, a_filter, notice, outgoing
from tests.support.speaking import Speaking

POLICIES = """
[policy.filtered]
[policy.cheap]
flowspec = false
blackhole_above = "1Mpps"
blackhole_community = ["64496:666"]
[policy.scrubbed]
flowspec = false
divert_above = "1Mpps"
[policy.limited]
rate_limit = "8Mbps"
[policy.untouched]
flowspec = false
blackhole_above = "never"
divert_above = "never"
"""
BLOCK, NEIGHBOR = "203.0.113.0/24", "203.0.113.11"


def ntp_to(*prefixes):
    return sorted(f"discard UDP from port 123 to {each}" for each in prefixes)


@pytest.mark.parametrize(
    ("policy", "pps", "routes"),
    [
        ("filtered", 2e6, ntp_to(VICTIM)),
        ("cheap", 5e5, []),
        ("cheap", 2e6, [f"blackhole {VICTIM}"]),
        ("scrubbed", 5e5, []),
        ("scrubbed", 2e6, [f"divert {BLOCK}"]),
        ("untouched", 2e7, []),
        ("", 2e7, [f"blackhole {VICTIM}", *ntp_to(VICTIM)]),
    ],
)
def test_a_victim_gets_what_its_policy_allows(policy, pps, routes, caplog):
    run = Speaking(f'blackhole_above = "10Mpps"\n{POLICIES}', f"203.0.113.0/25,Acme,{policy}")
    assert run.read(notice(pps=pps)) == routes
    assert not any(
        sample.value for sample in run.metrics.refusals.collect()[0].samples if "total" in sample.name
    )


def test_a_policy_has_its_own_communities():
    run = Speaking(POLICIES, f"{VICTIM},Acme,cheap\n2001:db8:1::/48,Other,scrubbed")
    run.read(notice(pps=2e6), notice("start", "2001:db8:1:2::3", pps=2e6))
    assert [(route.match, route.then) for route in run.announced] == [
        (f"{VICTIM}/32", "next-hop 192.0.2.1 community [ 64496:666 ]"),
        ("2001:db8:1::/48", "next-hop 100::2 community [ 64496:100 ]"),
    ]


def test_a_diversion_stays_though_the_rate_falls_until_its_last_victim_is_over():
    run = Speaking(f'hold = "0"\n{POLICIES}', f"{BLOCK},Acme,scrubbed")
    run.read(notice(pps=2e6), notice("start", NEIGHBOR, pps=2e6))
    assert run.read(notice("update", NEIGHBOR, at=60, pps=10), notice("end", at=70)) == [f"divert {BLOCK}"]
    assert run.read(notice("end", NEIGHBOR, at=80)) == []


@pytest.mark.parametrize(
    ("general", "neighbor", "diverted"),
    [
        ("", "cheap", BLOCK),
        ('divert_above = "never"', "", BLOCK),
        ("", "untouched", "203.0.113.0/25"),
        ('ignore = ["203.0.113.64"]', "", "203.0.113.0/26"),
    ],
)
def test_a_diversion_takes_the_neighbors_along_unless_that_is_forbidden(general, neighbor, diverted):
    run = Speaking(f"{general}\n{POLICIES}", f"{VICTIM},Acme,scrubbed\n203.0.113.128/26,Other,{neighbor}")
    assert run.read(notice(pps=2e6)) == [f"divert {diverted}"]
    narrowed = run.metrics.registry.get_sample_value("ctd_respond_refusals_total", {"reason": "narrowed"})
    assert narrowed == (diverted != BLOCK)


@pytest.mark.parametrize(
    ("general", "victim", "routes"),
    [
        ("widest_ipv4 = 24", "203.0.112.0/23", ["divert 203.0.112.0/24", f"divert {BLOCK}"]),
        ("widest_ipv4 = 23", "203.0.112.0/23", ntp_to("203.0.112.0/23")),
        ("max_rules = 4", "203.0.0.0/15", ["divert 203.0.112.0/22"]),
        ("", "2001:db8::/31", ["divert 2001:db8::/32"]),
    ],
)
def test_a_carpet_too_wide_for_flowspec_is_diverted_whatever_its_rate(general, victim, routes):
    run = Speaking(f'divert_above = "1Tbps"\n{general}')
    assert run.read(notice("start", victim)) == routes
    assert (
        Speaking(f'divert_above = "1Tbps"\n{general}').read(
            notice("start", victim, doubtful=True, filters=[])
        )
        == []
    )


def test_a_carpet_that_needs_more_rules_than_the_cap_is_diverted_first():
    run = Speaking('divert_above = "1Tbps"\nmax_rules = 2')
    senders = a_filter(protocol=17, sources=[f"198.51.100.{host}" for host in range(3)])
    assert f"divert {BLOCK}" in run.read(notice("start", BLOCK, filters=[senders]))


def test_a_carpet_does_to_each_customer_what_its_own_policy_allows():
    rows = ["203.0.112.0/25,A,filtered", "203.0.112.128/25,B,limited", f"{BLOCK},C,scrubbed"]
    run = Speaking(POLICIES, "\n".join([*rows, "203.0.114.0/24,D,cheap", "203.0.115.0/25,E,untouched"]))
    unsafe = a_filter(protocol=47, safe=False)
    assert run.read(notice("start", "203.0.112.0/22", pps=2e6, filters=[NTP, unsafe])) == [
        *ntp_to("203.0.112.0/24", "203.0.115.128/25"),
        f"divert {BLOCK}",
        "limit all GRE to 203.0.112.128/25, to 8 Mbit/s",
    ]


PREFIXES = st.builds(
    lambda host, length: ip_network((0xCB007100 + host, length), strict=False),
    st.integers(0, 31),
    st.integers(26, 32),
)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(PREFIXES, st.dictionaries(PREFIXES, st.sampled_from(["", "filtered", "cheap"]), max_size=6))
def test_rules_cover_exactly_the_addresses_whose_longest_prefix_allows_them(victim, rows):
    run = Speaking(POLICIES, "\n".join(f"{prefix},Name,{policy}" for prefix, policy in rows.items()))
    run.read(notice("start", str(victim)))

    def policy_of(host):
        return rows.get(
            max((row for row in rows if host in row), key=lambda row: row.prefixlen, default=None)
        )

    covered = sorted(host for route in run.announced for host in route.local)
    assert covered == [host for host in victim if policy_of(host) != "cheap"]


def test_certain_only_waits_with_every_route():
    run = Speaking(
        'certain_only = true\nblackhole_above = "1pps"\ndivert_above = "1pps"\ndoubtful_filters = "discard"'
    )
    assert run.read(notice(doubtful=True, filters=[replace(NTP, safe=False, safe_if_attack=True)])) == []
    assert run.read(notice("update", at=5)) == [f"blackhole {VICTIM}", *ntp_to(VICTIM), f"divert {BLOCK}"]


def test_standing_routes_follow_new_settings_at_once_whatever_their_hold():
    run = Speaking(POLICIES, f"{BLOCK},Acme,cheap")
    run.read(notice(pps=2e6), notice("start", NEIGHBOR, pps=2e6), notice("end", NEIGHBOR, at=10))
    both = [f"blackhole {VICTIM}", f"blackhole {NEIGHBOR}"]
    assert run.routes == run.reload(POLICIES, f"{BLOCK},Renamed,cheap") == both
    assert run.reload(POLICIES, f"{BLOCK},Acme,filtered") == ntp_to(VICTIM)
    assert run.deeds[-2].cause == "the settings changed"
    # The neighbor's attack is over, so it gets nothing new.
    assert run.reload(POLICIES, f"{BLOCK},Acme,cheap") == both[:1]
    assert run.reload(f'ignore = ["{VICTIM}"]\n{POLICIES}', f"{BLOCK},Acme,cheap") == run.wait(5) == []


def test_a_reload_brings_back_no_rule_that_was_found_harmful():
    run = Speaking()
    run.read(notice(filters=[NTP, DNS]), notice(at=5, id="second", filters=[replace(DNS, safe=False)]))
    assert run.reload("max_rules = 100") == ntp_to(VICTIM)


@pytest.mark.parametrize(
    ("table", "said"),
    [
        ('divert_above = "1Gbps"\ndivert_community = []', "needs --divert-community"),
        ('divert_above = "1Gbps"\ndivert_next_hop = "100::2"', "needs an IPv4 --divert-next-hop"),
        ('blackhole_above = "1Gbps"\nblackhole_next_hop = "100::1"', "needs an IPv4 --blackhole-next-hop"),
        ('blackhole_above = "sometimes"', "or never"),
    ],
)
def test_a_policy_that_cannot_work_is_named_and_changes_nothing(table, said):
    run = Speaking()
    run.read(notice())
    with pytest.raises(UserError, match=rf"\[policy.odd\].*{said}"):
        run.reload(f"[policy.odd]\n{table}", f"{BLOCK},Acme,odd")
    assert run.wait(5) == ntp_to(VICTIM)


def test_a_dry_run_shows_a_diversion_that_is_not_set_up_and_says_what_it_lacks(caplog):
    table = (
        '[policy.odd]\ndivert_above = "1pps"\nflowspec = false\ndivert_community = []\ndivert_next_hop = []'
    )
    run = Speaking(f"dry_run = true\n{table}", f"{BLOCK},Acme,odd")
    assert run.read(notice()) == [f"divert {BLOCK}"]
    assert "needs --divert-community and an IPv4 --divert-next-hop" in caplog.text


EVERYTHING = 'blackhole_above = "1pps"\ndivert_above = "1pps"\n[policy.strict]\nfilter_outgoing = true'


@pytest.mark.parametrize(
    ("remote", "destination"),
    [
        ("198.18.0.0/16", "destination 198.18.0.0/16; "),
        (NEIGHBOR, f"destination {NEIGHBOR}/32; "),
        ("0.0.0.0/0", ""),
    ],
)
def test_an_outgoing_attack_gets_only_a_rule_from_its_host_and_only_by_its_hosts_policy(remote, destination):
    attack = notice(**outgoing(remote=remote, filters=[a_filter(protocol=17, sources=["0.0.0.0/0"])]))
    assert Speaking(EVERYTHING, f"{NEIGHBOR},Other,strict").read(attack) == []
    assert Speaking(f'ignore = ["{VICTIM}"]\n{EVERYTHING}', f"{VICTIM},Acme,strict").read(attack) == []
    run = Speaking(EVERYTHING, f"{VICTIM},Acme,strict")
    run.read(attack)
    assert [route.match for route in run.announced] == [f"{destination}source {VICTIM}/32; protocol udp;"]


def test_a_host_is_not_cut_off_from_the_internet_by_an_outgoing_filter():
    attack = notice(**outgoing(remote="0.0.0.0/0", filters=[a_filter(sources=[VICTIM])]))
    assert Speaking("filter_outgoing = true").read(attack) == []


@pytest.mark.parametrize("attackers", [[], [BLOCK], ["2001:db8::1"], ["reboot"]])
def test_an_outgoing_event_must_name_its_host(attackers):
    with pytest.raises(ValueError, match=r"\w"):
        notice(**outgoing(attackers=attackers))
