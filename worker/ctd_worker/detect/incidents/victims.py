"""From alarms to victims: hosts, or the prefixes that a carpet bombing covers."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ctd_worker.detect.arrays import Floats, Mask, sum_by
from ctd_worker.detect.measure.targets import LENGTHS
from ctd_worker.detect.networks import Network
from ctd_worker.detect.rules.evidence import Alarm, Evidence
from ctd_worker.detect.thresholds import CONTINUES, HOST_SHARE, NEARLY_ALL, SMALL
from ctd_worker.flows.records import Addresses
from ctd_worker.steps.keys import Indices, Keys, distinct, find

_PARTS_BITS = 3


@dataclass(frozen=True, slots=True)
class Attack:
    """A victim in one step."""

    victim: Network
    level: float
    rows: Indices
    alarm: Alarm
    """The one that can be announced soonest."""


def find_attacks(
    evidence: Evidence, alarms: Sequence[Alarm], open_prefixes: Sequence[Network]
) -> list[Attack]:
    """Prefixes first, then hosts. Carpets inside `open_prefixes` are taken for the attacks on those."""
    targets, by_host = evidence.targets, defaultdict(list)
    for alarm in alarms:
        if not targets.levels[alarm.target]:
            by_host[alarm.target].append(alarm)
    senders = evidence.inflow.host_keys[sorted(by_host)]
    wide = [(alarm, _spread(evidence, alarm, senders)) for alarm in alarms if targets.levels[alarm.target]]
    if len(targets.prefixes):  # Many hosts that alarm by themselves are a carpet too.
        hot = [each[0] for each in by_host.values() if each[0].level >= 1 and each[0].rule != "ceiling"]
        neighbours = Counter(targets.prefixes[0, alarm.target] for alarm in hot)
        wide += [
            (alarm, alarm.parts)
            for alarm in hot
            if neighbours[targets.prefixes[0, alarm.target]] * HOST_SHARE >= 1
        ]

    attacks, in_carpet = [], np.zeros(len(evidence.inflow), bool)
    for attack in _carpets(evidence, [each for each in wide if each[1].any()], open_prefixes):
        if attack.level >= (CONTINUES if attack.victim in open_prefixes else 1):
            attacks.append(attack)
            in_carpet[attack.rows] = True
    for host, own in by_host.items():
        own = [
            alarm
            for alarm in own
            if alarm.rule == "ceiling" or 2 * alarm.parts[in_carpet[alarm.rows]].sum() < alarm.parts.sum()
        ]
        if own:
            level = max(alarm.level for alarm in own)
            rows = np.concatenate([alarm.rows for alarm in own if alarm.level >= min(level, 1)])
            rows = distinct(rows.view(np.uint64), nearly_sorted=True)[0].view(np.int64)
            attacks.append(Attack(targets.network(host), level, rows, _soonest(own)))
    return attacks


def _soonest(alarms: Sequence[Alarm]) -> Alarm:
    return min(alarms, key=lambda alarm: (alarm.level < 1, alarm.patience))


def _spread(evidence: Evidence, alarm: Alarm, victims: Keys) -> Floats:
    """Each row's part of a prefix's level, once the hosts that take much of any kind are left out.

    So is what `victims` send: their answers to forged neighbours are scattered like a carpet.
    """
    inflow = evidence.inflow
    cells = distinct(evidence.what.rates.cell_of_row[alarm.rows].view(np.uint64), nearly_sorted=True)[1]
    kinds = distinct(inflow.kinds[alarm.rows].view(np.uint64), nearly_sorted=True)[1]
    of_host, spread = (
        sum_by(cells, alarm.parts, len(cells))[cells],
        ~find(victims, inflow.source_keys[alarm.rows])[1],
    )
    while (
        heavy := spread & (of_host > HOST_SHARE * sum_by(kinds, alarm.parts * spread, len(kinds))[kinds])
    ).any():
        spread &= ~heavy
    level = min(alarm.level, alarm.parts.sum()) - alarm.parts[~spread].sum()
    return alarm.parts * spread * (level / alarm.parts[spread].sum() if level > 0 and spread.any() else 0.0)


def _carpets(
    evidence: Evidence, alarms: Sequence[tuple[Alarm, Floats]], open_prefixes: Sequence[Network]
) -> Iterator[Attack]:
    if not alarms:
        return
    inflow, parts = evidence.inflow, np.zeros(len(evidence.inflow))
    for alarm, spread in alarms:
        parts[alarm.rows] = np.maximum(parts[alarm.rows], spread)
    rows = parts.nonzero()[0]
    addresses, parts = inflow.host_addresses[inflow.hosts[rows]], parts[rows]
    victims, elsewhere = list(open_prefixes), ~_inside(open_prefixes, addresses)
    widest = evidence.targets.prefixes[-1, inflow.hosts[rows]]
    for target in np.unique(widest[elsewhere]).tolist():
        own = elsewhere & (widest == target)
        victims += _locate(evidence.targets.network(target), addresses[own], parts[own])
    for victim in victims:
        inside = victim.contains(addresses)
        own_alarms = [
            alarm
            for alarm, spread in alarms
            if np.isin(alarm.rows[spread > 0], rows[inside], kind="table").any()
        ]
        if own_alarms:
            yield Attack(victim, float(parts[inside].sum()), rows[inside], _soonest(own_alarms))


def _locate(network: Network, addresses: Addresses, parts: Floats) -> list[Network]:
    """The narrowest prefixes that hold these parts of an attack. One that is hit all over is not divided."""
    if parts.sum() < 1:
        return []
    if network.length >= LENGTHS[int(network.is_ipv4), 1]:
        return [network]
    halves = [(half, half.contains(addresses)) for half in network.divided(1)]
    shares = (
        np.array([parts[each.contains(addresses)].sum() for each in network.divided(_PARTS_BITS)])
        / parts.sum()
    )
    one_sided = max(parts[inside].sum() for _, inside in halves) >= NEARLY_ALL * parts.sum()
    if not one_sided and 2 * np.count_nonzero(shares >= SMALL / len(shares)) > len(shares):
        return [network]
    found = [victim for half, inside in halves for victim in _locate(half, addresses[inside], parts[inside])]
    # Two halves that are each one victim are one, and so is what is too thin to be one anywhere narrower.
    return [network] if found == [half for half, _ in halves] or not found else found


def _inside(networks: Sequence[Network], addresses: Addresses) -> Mask:
    inside: Mask = np.any(
        [np.zeros(len(addresses), bool), *(each.contains(addresses) for each in networks)], axis=0
    )
    return inside
