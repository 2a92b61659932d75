"""Telling lasting connections from a flood's random ports, although a stream keeps only its span of ports."""

import numpy as np

from ctd_worker.detect.arrays import Mask, ratio
from ctd_worker.detect.baselines.table import StoredTable, Table
from ctd_worker.detect.measure.inflow import SAMPLES_OF_A_CONNECTION
from ctd_worker.detect.outbound.aim import FEWEST_SAMPLES, Aim, Grouping
from ctd_worker.steps import rows as layout
from ctd_worker.steps.keys import combine, distinct
from ctd_worker.steps.kinds import TCP

MOST_TCP_CONNECTIONS = 128
"""Of one transfer. Tools for object storage open dozens."""
MOST_UDP_CONNECTIONS = 16
FEWEST_CLIENTS = 3
"""A source port that sends to so many addresses is a service's."""
ONE_PORT_SHARE = 0.7
"""Clients draw their ports at random, so addresses that get this share on one port are no clients."""
SAMPLES_THAT_REPEAT = 20.0
"""Among so many samples of a service that streams, some are of the same connection."""

MAX_PORTS = 50_000
PORT_MEMORY_STEPS = 12
"""The least and the greatest port of a few connections are the same as in one of so many steps."""
SATURATING_SAMPLES = 3000.0
"""So many random ports reach the ends of their range in most steps, and would seem to recur."""
NO_PORTS = Table.empty(1)


class PortMemory:
    """The ends of the spans of ports that heavy pairs have lately had."""

    def __init__(self, stored: StoredTable) -> None:
        self.table = Table(stored, MAX_PORTS, lambda _, idle: -idle.astype(np.float64))

    def recall(self, aim: Aim, chosen: Mask, tick: int) -> Mask:
        """The chosen streams all of whose ends have been seen lately. They are noted for later steps."""
        streams, recurs = aim.streams.where(chosen), np.zeros(len(chosen), bool)
        if not len(streams):
            return recurs
        ends = np.array([*streams.source_ports, *streams.destination_ports])
        numbered = (np.arange(len(ends))[:, None] << 16 | ends).view(np.uint64)
        keys, places = distinct(combine(np.tile(aim.pair_keys[chosen], len(ends)), numbered.ravel()))
        entries = self.table.read(keys)
        lately = entries.known & (tick - entries.written <= PORT_MEMORY_STEPS)
        recurs[chosen] = lately[places].reshape(ends.shape).all(axis=0)
        self.table.write(entries, entries.values, tick)
        return recurs


def in_few_connections(aim: Aim, ported: Mask, memory: PortMemory, tick: int) -> Mask:
    """The streams of pairs that keep to one connection or a few. `ported` marks those that have ports."""
    streams, is_tcp = aim.streams, aim.streams.kind.protocol == TCP
    pairs, single = Grouping(aim.pair_keys ^ is_tcp), streams.one_connection
    rows = layout.take(streams.inflow.rows, streams.places)
    # One connection has a stream for each class of its packets' sizes.
    share = ratio(ported, Grouping(combine(aim.pair_keys, rows[:, layout.PORTS])).total(ported))
    # A flow cache has a record for each connection. sFlow has one for each sample, which shows nothing.
    records = np.where(single, share, ratio(streams.samples * streams.sampling, layout.unpack_heaviest(rows)))
    most_connections, samples = pairs.total(records * ported), pairs.total(aim.samples * ported)
    shown = samples >= SAMPLES_OF_A_CONNECTION * most_connections
    few = most_connections <= np.where(is_tcp, MOST_TCP_CONNECTIONS, MOST_UDP_CONNECTIONS)
    unclear = aim.is_heavy(ported) & ~shown & (samples < SATURATING_SAMPLES)
    recurring = pairs.total(aim.samples * memory.recall(aim, unclear, tick)) > samples / 2
    return ported & ((shown & few) | recurring)


def in_light_connections(aim: Aim, chosen: Mask) -> Mask:
    """The streams of connections that are too slow to show one by one.

    In their block, an address that is sampled twice has the same ports more often than not.
    """
    light = chosen & ~aim.is_heavy(chosen)
    return light & _ports_repeat(aim, aim.blocks, light)


def to_one_port(aim: Aim, chosen: Mask) -> Mask:
    """The streams to the port that most of such traffic into their block goes to."""
    least, most = aim.streams.destination_ports
    packets, same = aim.packets * chosen, Grouping((aim.blocks.numbers << 16 | least).view(np.uint64))
    shown = same.total(aim.samples * chosen) >= FEWEST_SAMPLES
    on_one = same.total(packets * (least == most)) >= ONE_PORT_SHARE * aim.blocks.total(packets)
    return chosen & shown & on_one


def from_a_shared_port(aim: Aim, chosen: Mask) -> Mask:
    """The streams from a port that sends to several addresses."""
    least, most = aim.streams.source_ports
    from_one = chosen & (least == most)
    addresses = _by_source_port(aim).total(ratio(from_one, aim.pairs.total(from_one)))
    shared: Mask = from_one & (addresses.round() >= FEWEST_CLIENTS)
    return shared


def to_clients(aim: Aim, chosen: Mask) -> Mask:
    """The streams from a service on any port: one source port sends to the random ports of many addresses.

    A spray from one socket is like that too. But it has one size and one target, and its ports change.
    """
    streams, services, shared = aim.streams, _by_source_port(aim), from_a_shared_port(aim, chosen)
    sprayed = aim.has_one_size(shared) & (services.total(aim.samples * shared) >= SAMPLES_THAT_REPEAT)
    sprayed &= ~_ports_repeat(aim, services, shared) & aim.has_one_target(shared)
    by_arrangement = streams.destination_ports.least == streams.source_ports.least
    serving: Mask = shared & ~sprayed & (by_arrangement | ~to_one_port(aim, shared))
    return serving


def _by_source_port(aim: Aim) -> Grouping:
    return Grouping((aim.senders.numbers << 16 | aim.streams.source_ports.least).view(np.uint64))


def _ports_repeat(aim: Aim, groups: Grouping, chosen: Mask) -> Mask:
    again, single = chosen & (aim.samples.round() > 1), aim.streams.one_connection
    repeats: Mask = groups.total(again & single) > groups.total(again & ~single)
    return repeats
