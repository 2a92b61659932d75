"""Where events say that an attack enters, and how much of it is dropped."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from msgspec import structs

from ctd_worker.bounds import Bound
from ctd_worker.detect import model
from ctd_worker.detect.factory import make_detector
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.flows.exporters import identify, identify_interface
from ctd_worker.flows.records import DROPPED, FORWARDED
from ctd_worker.metrics import Metrics
from ctd_worker.steps import paths
from ctd_worker.steps.slab import Slab, merge, shard, split_steps
from tests.support.outgoing import HOST, TARGET, Hoster
from tests.support.traffic import NTP, SERVER, SYN, Traffic, feed, restored, seconds, starts

A, B = "192.0.2.1", "192.0.2.2"
HEAVY = NTP | {"sampling_rate": 100.0}


def through(traffic, exporter, interface=0, **columns):
    """Give the flows that were added last a path."""
    flows, (key, name) = traffic.parts[-1], identify(exporter)
    named = dict([identify_interface(interface)]) if isinstance(interface, str) else {}
    columns |= {"exporter": key, "interface": next(iter(named), interface)}
    filled = {
        column: np.broadcast_to(value, len(flows)).astype(getattr(flows, column).dtype)
        for column, value in columns.items()
    }
    traffic.parts[-1] = replace(flows, exporter_names={key: name}, interface_names=named, **filled)


def served(end):
    traffic = Traffic()
    traffic.serve(end, newcomers=0, packets=200)
    through(traffic, A, 1, source_asn=64_496, forwarding=FORWARDED)
    return traffic


def entries(event):
    return [(entry.exporter, entry.interface, entry.share) for entry in event.ingress]


def one_source_by_two_routers(end=150, **fields):
    traffic = served(end)
    source = traffic.pool(1)
    traffic.send(source, SERVER, 120, end, **(HEAVY | {"packets": 7000} | fields))
    through(traffic, A, 7, source_asn=64_500, forwarding=DROPPED)
    traffic.send(source, SERVER, 120, end, **(HEAVY | {"packets": 3000} | fields))
    through(traffic, B, "et-0/0/1", source_asn=4_200_000_000)
    return traffic


def test_one_source_that_enters_by_two_routers_is_divided_between_them():
    (start,) = starts(one_source_by_two_routers().events())
    assert entries(start) == [(A, 7, 0.7), (B, "et-0/0/1", 0.3)]
    assert [(each.asn, each.share) for each in start.source_asns] == [(64_500, 0.7), (4_200_000_000, 0.3)]
    assert start.dropped_share == 0.7


def test_paths_survive_bucket_workers_and_a_restart_in_every_step():
    traffic, events, state = one_source_by_two_routers(), [], None
    for slab in split_steps(traffic.flows(), 5.0):
        pieces = [merge([piece], 1000) for piece in shard(merge([slab], 1000), 3)]
        detector = make_detector(DetectorSettings(), state)
        events += feed(
            detector, [merge([Slab.from_state(restored(each.to_state())) for each in pieces], 1000)]
        )
        state = restored(detector.to_state())
    assert events == traffic.events()


def test_paths_have_no_part_in_what_is_detected():
    traffic = one_source_by_two_routers()
    told = [without_paths(event) for event in traffic.events()]
    zeros = {"interface": np.uint32, "source_asn": np.uint32, "forwarding": np.uint8}
    traffic.parts = [
        replace(part, **{name: np.zeros(len(part), kind) for name, kind in zeros.items()})
        for part in traffic.parts
    ]
    assert told == [without_paths(event) for event in traffic.events()]


def without_paths(event):
    return structs.replace(event, ingress=[], source_asns=[], dropped_share=None)


def test_long_flows_count_by_their_rates_whenever_their_records_come():
    traffic = served(400)
    source = traffic.pool(1)
    for first, exporter, interface, share in [(181, A, 7, 5), (181, A, 8, 3), (211, B, 9, 2)]:
        times = np.arange(first, 400, 60)
        traffic.add(
            times,
            source.repeat(len(times), axis=0),
            SERVER,
            **(HEAVY | {"packets": 12_000 * share, "duration": 60}),
        )
        through(traffic, exporter, interface)
    later = [event for event in traffic.events() if seconds(event.time) > 215]
    assert later
    assert all(entries(event) == [(A, 7, 0.5), (A, 8, 0.3), (B, 9, 0.2)] for event in later)


@pytest.mark.parametrize("most_branches", [paths.MAX_BRANCHES, 100])
def test_a_flood_that_is_shed_keeps_its_shares(most_branches, monkeypatch):
    monkeypatch.setattr(paths, "MAX_BRANCHES", most_branches)
    traffic = served(130)
    bots = traffic.pool(10_000)
    for exporter, packets in [(A, 30), (B, 10)]:
        traffic.send(bots, SERVER, 120, 130, **SYN, packets=packets)
        through(traffic, exporter, 7)
    (start,) = starts(traffic.events(max_pairs=2000))
    assert entries(start) == [(A, 7, 0.75), (B, 7, 0.25)]
    assert (start.source_asns, start.dropped_share) == ([], None)


def test_shedding_does_not_favour_the_heavy_senders_that_it_keeps():
    traffic = served(130)
    traffic.send(traffic.pool(20), SERVER, 120, 130, **SYN, packets=10_000)
    through(traffic, A, 7, forwarding=DROPPED)
    traffic.send(None, SERVER, 120, 130, 20_000, **SYN, packets=30)
    through(traffic, B, 7, forwarding=FORWARDED)
    (start,) = starts(traffic.events(max_pairs=2000))
    assert entries(start) == [(B, 7, pytest.approx(0.75, abs=0.03)), (A, 7, pytest.approx(0.25, abs=0.03))]
    assert start.dropped_share == pytest.approx(0.25, abs=0.03)


def test_updates_tell_the_present_and_the_end_tells_the_whole():
    traffic = served(1600)  # The exporters show only the attack, so its incident waits for them.
    bots = traffic.pool(300)
    for start, end, exporter in [(120, 270, A), (270, 320, B)]:
        traffic.send(bots, SERVER, start, end, **HEAVY)
        through(traffic, exporter, source_asn=np.arange(len(traffic.parts[-1])) % 300 + 1)
    *_, update, end = traffic.events()
    assert (entries(update), entries(end)) == ([(B, None, 1.0)], [(A, None, 0.75), (B, None, 0.25)])
    assert [each.share for each in end.source_asns] == [0.003] * 10


def test_an_update_comes_at_once_when_a_rule_begins_and_ceases_to_work():
    """By then the steps of so small an attack are put off."""
    traffic = served(1000)
    bots = traffic.pool(100)
    for start, end, forwarding in [(620, 835, FORWARDED), (835, 915, DROPPED), (915, 1000, FORWARDED)]:
        traffic.send(bots, SERVER, start, end, **(HEAVY | {"packets": 10}))
        through(traffic, A, 7, forwarding=forwarding)
    events = traffic.events()
    changes = [
        (seconds(now.time), now.dropped_share)
        for before, now in pairwise(events)
        if now.dropped_share != before.dropped_share
    ]
    assert (events[0].dropped_share, changes) == (0, [(840, 1), (920, 0)])


def test_a_share_that_wavers_around_a_half_brings_no_more_updates():
    def updates(chance):
        traffic = served(220)
        traffic.send(traffic.pool(40), SERVER, 120, 220, **(NTP | {"packets": 1, "sampling_rate": 8000.0}))
        through(
            traffic,
            A,
            forwarding=np.where(traffic.rng.random(len(traffic.parts[-1])) < chance, DROPPED, FORWARDED),
        )
        return len(traffic.events())

    assert 0 < updates(0.5) <= updates(0) + 2


def test_an_outgoing_flood_tells_its_port_and_when_it_is_dropped():
    network = Hoster(150)
    for start, end, interface, pps, forwarding in [
        (70, 150, 5, 150_000, FORWARDED),
        (70, 125, 6, 50_000, FORWARDED),
        (125, 150, 6, 450_000, DROPPED),
    ]:
        network.out(HOST, TARGET, start, end, pps, 60, proto=6, dport=80, tcp_flags=2)
        through(network, A, interface, forwarding=forwarding)
    first, *updates = network.outgoing()
    assert entries(first) == [(A, 5, pytest.approx(0.75, abs=0.06)), (A, 6, pytest.approx(0.25, abs=0.06))]
    told = next(event for event in updates if event.dropped_share)
    assert (seconds(told.time), told.dropped_share) == (130, pytest.approx(0.75, abs=0.06))


def test_the_gauge_has_a_series_only_while_an_exporter_says():
    detector, metrics = make_detector(DetectorSettings()), Metrics()
    traffic = one_source_by_two_routers()
    traffic.send(traffic.pool(300), SERVER, 150, 155, **HEAVY)
    *slabs, unreported = traffic.slabs()
    shown = []
    for some in (slabs, [unreported]):
        feed(detector, some)
        metrics.incidents.show(detector.status().incidents)
        (family,) = [each for each in metrics.registry.collect() if each.name == "ctd_incident_dropped_ratio"]
        shown.append([sample.value for sample in family.samples])
    assert shown == [[0.7], []]


@pytest.mark.parametrize(("room", "is_reached"), [(2, True), (3, False)])
def test_too_many_interface_names_are_counted(monkeypatch, room, is_reached):
    monkeypatch.setattr(model, "MAX_INTERFACE_NAMES", room)
    traffic, detector = served(20), make_detector(DetectorSettings())
    for name in ("et-0/0/1", "et-0/0/2"):
        traffic.send(None, SERVER, 10, 20, 5)
        through(traffic, A, name)
    feed(detector, traffic.slabs())
    assert (detector.status().shortfall[Bound.INTERFACE_NAMES] > 0) == is_reached
