"""Carpet bombing: telling an attack on many hosts from attacks on a few, and finding its prefix."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ctd_worker.detect.arrays import Floats, Mask, group_totals, share_of
from ctd_worker.detect.evidence import Evidence
from ctd_worker.detect.incidents.attack import Attack
from ctd_worker.detect.measure.targets import (
    FEWEST_HOSTS_OF_A_CARPET,
    NARROWEST,
    OWN_ATTACK_SHARE,
    WIDEST,
    Target,
    family_of,
)
from ctd_worker.detect.networks import Network
from ctd_worker.detect.policy import Policy
from ctd_worker.detect.rises.alarm import KEEPS_OPEN, Alarm
from ctd_worker.flows.records import Addresses
from ctd_worker.steps.keys import Keys, distinct, find
from ctd_worker.steps.kinds import KIND_BITS

ONE_SIDED_SHARE = 0.9
"""A prefix is too wide to be the victim if one of its halves takes this share of the attack."""
HIT_SHARE_OF_EVEN = 0.25
"""An eighth of a prefix is hit if it takes this share of what it would get from an even spread."""
NEXT_PULSE_BITS = 2
"""After a pause, a carpet is the same one if its prefix is no more than so many bits wider or narrower."""

_BITS_OF_AN_EIGHTH = 3


class OpenPrefixes(NamedTuple):
    """The victims of the announced incidents that are no hosts."""

    under_attack: list[Network]
    """Any carpet inside one of these is part of its attack."""
    paused: list[Network]
    """They have been quiet for a while, so a carpet on a small part of one is another attack."""


class _Scatter(NamedTuple):
    """An alarm, and for each of its streams the part of its level that is scattered over many hosts."""

    alarm: Alarm
    parts: Floats


def find_carpets(
    evidence: Evidence,
    on_prefixes: Sequence[Alarm],
    on_hosts: Mapping[Target, Sequence[Alarm]],
    open_prefixes: OpenPrefixes,
    waiting_hosts: Mask,
    policy: Policy,
) -> list[Attack]:
    """The carpets that reach their limits, and those that keep one of the `open_prefixes` open.

    The `waiting_hosts` are victims too, though they have no alarm in this step.
    """
    is_victim = waiting_hosts.copy()
    is_victim[[host.number for host in on_hosts]] = True
    victims = evidence.inflow.host_keys[is_victim]
    scatters = [_scatter_of(alarm, victims, policy) for alarm in on_prefixes]
    # No carpet is wider than the widest target, so each of those is searched by itself.
    by_widest: defaultdict[Network, list[_Scatter]] = defaultdict(list)
    for each in scatters + _neighbouring_victims(evidence, on_hosts):
        if each.parts.any():
            by_widest[_widest_around(each.alarm.target.network)].append(each)
    if not by_widest:
        return []
    open_within = defaultdict[Network, OpenPrefixes](lambda: OpenPrefixes([], []))
    for prefix in open_prefixes.under_attack:
        open_within[_widest_around(prefix)].under_attack.append(prefix)
    for prefix in open_prefixes.paused:
        open_within[_widest_around(prefix)].paused.append(prefix)
    return [
        carpet
        for widest, own in by_widest.items()
        for carpet in _carpets_within(evidence, widest, own, open_within[widest])
    ]


def _widest_around(network: Network) -> Network:
    return network.widened(family_of(network).lengths[WIDEST])


def _carpets_within(
    evidence: Evidence, widest: Network, scatters: Sequence[_Scatter], open_prefixes: OpenPrefixes
) -> list[Attack]:
    places, owners = distinct(np.concatenate([each.alarm.streams.places for each in scatters]))
    parts = np.zeros(len(places))
    np.maximum.at(parts, owners, np.concatenate([each.parts for each in scatters]))
    streams, parts = evidence.streams(places[parts > 0]), parts[parts > 0]
    addresses = streams.destinations

    prefixes, elsewhere = list(open_prefixes.under_attack), np.ones(len(streams), bool)
    for prefix in open_prefixes.under_attack:
        elsewhere &= ~prefix.contains(addresses)
    for found in _locate(widest, addresses[elsewhere], parts[elsewhere]):
        prefixes.append(next((each for each in open_prefixes.paused if _are_alike(each, found)), found))

    carpets = []
    for prefix in dict.fromkeys(prefixes):
        inside = prefix.contains(addresses)
        level = float(parts[inside].sum())
        if level >= (KEEPS_OPEN if prefix in open_prefixes.under_attack else 1):
            alarms = [each.alarm for each in scatters if _reaches_into(each, prefix)]
            carpets.append(Attack(prefix, level, streams.where(inside), alarms))
    return carpets


def _scatter_of(alarm: Alarm, victims: Keys, policy: Policy) -> _Scatter:
    """A prefix's alarm without the hosts that take much of any kind.

    What `victims` send is left out too: their answers to forged neighbours are scattered like a carpet.
    """
    streams = alarm.streams
    of_its_host = group_totals(streams.hosts << KIND_BITS | streams.kind.number, alarm.parts)
    scattered = ~find(victims, streams.source_keys)[1]
    # Leaving one host out makes the next a larger share of the rest.
    while True:
        of_its_kind = group_totals(streams.kind.number, alarm.parts * scattered)
        heavy = scattered & (of_its_host > OWN_ATTACK_SHARE * of_its_kind)
        if not heavy.any():
            break
        scattered &= ~heavy
    parts = alarm.parts * scattered * _weights_by_floor(alarm, policy)
    level = min(alarm.level, alarm.parts.sum()) - (alarm.parts - parts).sum()
    return _Scatter(alarm, parts * share_of(max(level, 0.0), parts.sum()))


def _weights_by_floor(alarm: Alarm, policy: Policy) -> Floats | float:
    """A host whose own floor is ten times its prefix's counts a tenth, or its floor would mean nothing."""
    if not policy.has_floors:
        return 1.0
    prefix = alarm.target.network
    of_prefix = policy.host_floors(prefix.address, prefix.length)
    of_hosts = policy.host_floors(alarm.streams.destinations)
    if alarm.excess.unit == "bits_per_second":
        return np.minimum(of_prefix.bits / of_hosts.bits, 1)
    return np.minimum(of_prefix.packets / of_hosts.packets, 1)


def _neighbouring_victims(evidence: Evidence, on_hosts: Mapping[Target, Sequence[Alarm]]) -> list[_Scatter]:
    """Many hosts of one /24 or /64 that each alarm by themselves are a carpet too."""
    if not evidence.targets.prefixes:
        return []
    prefix_of = evidence.targets.prefixes[NARROWEST]
    hot = [first for first, *_ in on_hosts.values() if first.level >= 1 and first.rule != "ceiling"]
    neighbours = Counter(prefix_of[alarm.target.number] for alarm in hot)
    return [
        _Scatter(alarm, alarm.parts)
        for alarm in hot
        if neighbours[prefix_of[alarm.target.number]] >= FEWEST_HOSTS_OF_A_CARPET
    ]


def _reaches_into(scatter: _Scatter, prefix: Network) -> bool:
    return bool(prefix.contains(scatter.alarm.streams.destinations[scatter.parts > 0]).any())


def _are_alike(one: Network, other: Network) -> bool:
    shorter, longer = sorted((one.length, other.length))
    return longer - shorter <= NEXT_PULSE_BITS and one.widened(shorter) == other.widened(shorter)


def _locate(network: Network, addresses: Addresses, parts: Floats) -> list[Network]:
    """The narrowest prefixes that hold these parts of an attack. One that is hit all over is not divided."""
    if parts.sum() < 1:
        return []
    if network.length >= family_of(network).lengths[NARROWEST] or _is_hit_all_over(network, addresses, parts):
        return [network]
    halves, found = network.divided(1), []
    for half in halves:
        inside = half.contains(addresses)
        found += _locate(half, addresses[inside], parts[inside])
    # Two halves that are each one victim are one, and so is what is too thin to be one anywhere narrower.
    return [network] if found == halves or not found else found


def _is_hit_all_over(network: Network, addresses: Addresses, parts: Floats) -> bool:
    def shares(bits: int) -> list[float]:
        return [parts[each.contains(addresses)].sum() / parts.sum() for each in network.divided(bits)]

    eighths = shares(_BITS_OF_AN_EIGHTH)
    hit = [share for share in eighths if share >= HIT_SHARE_OF_EVEN / len(eighths)]
    return max(shares(1)) < ONE_SIDED_SHARE and len(hit) > len(eighths) / 2
