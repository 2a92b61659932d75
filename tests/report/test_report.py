import base64
import io
import re
import tracemalloc
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.image import imread
from msgspec.structs import replace as replace_fields

from ctd_worker.demo.streams import TCP, UDP, Hosts, Stream
from ctd_worker.detect.events import Excess, MixEntry, Resemblance, SourcePrefix, Vector
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.flows.addresses import format_addresses
from ctd_worker.flows.records import Flows
from ctd_worker.report import Report
from ctd_worker.report.peaks import OpenPeaks
from ctd_worker.report.report import MAX_LISTED, MAX_PICTURED
from ctd_worker.report.wording import quantity
from ctd_worker.steps.slab import merge, split_steps
from tests.support.sample_events import EPOCH, a_filter, end_event, start_event, update_event

VICTIM = "203.0.113.10"
CLIENTS = Stream(Hosts("100.64.0.0/16", 30), Hosts(VICTIM), 40, TCP, sampling_rate=1)
BYSTANDERS = Stream(Hosts("100.65.0.0/16", 30), Hosts("203.0.114.10"), 40, TCP, sampling_rate=1)
BOTS = Stream(Hosts("198.18.0.0/16", 20), Hosts(VICTIM), 10_000, UDP, sampling_rate=100)


def slab_at(time, *streams, max_pairs=250_000):
    rng = np.random.default_rng(int(time))
    flows = Flows.concatenate([stream.draw(time, time + 4.99, rng) for stream in streams])
    return merge(split_steps(flows, 5), max_pairs)


def new_report(title="flows.csv"):
    return Report(DetectorSettings(), title)


def attacked(victim=VICTIM, clients=CLIENTS, bots=BOTS, steps=10, max_pairs=250_000, **fields):
    """The page for 40 calm steps, an attack that is reported in its second step, and 6 more calm ones."""
    report, began = new_report(), EPOCH + 200
    named = sorted(set(format_addresses(slab_at(began, bots).src)))[:1000]
    for step in range(46 + steps):
        streams = [bots] * (40 <= step < 40 + steps) + [clients, BYSTANDERS]
        events = [start_event(victim, began, attackers=named, **fields)] * (step == 41)
        report.observe(slab_at(EPOCH + 5 * step, *streams, max_pairs=max_pairs), events)
    end = end_event(victim, began, seconds=5 * steps, attackers=named, **fields)
    report.observe(slab_at(EPOCH + 5 * 86_400, clients), [end])
    return report.html()


def card_of(*events):
    """The words of the first incident's section, after a step for each of these events."""
    report = new_report()
    for step, event in enumerate(events):
        report.observe(slab_at(EPOCH + 5 * step, CLIENTS), [event])
    return " ".join(re.sub("<[^>]+>", " ", report.html().partition('id="incident-1">')[2]).split())


def bands(page):
    """By title: how many sources a band draws, and the columns in which any of them sends."""
    found = re.findall(r'>([^<>]+)</text><text[^>]+>([\d,]+) drawn<.*?base64,([^"]+)', page)
    return {
        title: (
            int(count.replace(",", "")),
            imread(io.BytesIO(base64.b64decode(png)))[..., 3].any(axis=0).nonzero()[0].tolist(),
        )
        for title, count, png in found
    }


@pytest.mark.parametrize(
    ("victim", "hosts"),
    [
        (VICTIM, Hosts(VICTIM)),
        ("203.0.113.0/24", Hosts("203.0.113.0/24", 50)),
        ("2001:db8:1::/48", Hosts("2001:db8:1::/48", 50)),
    ],
)
def test_the_picture_begins_before_the_attack_and_parts_attackers_from_clients(victim, hosts):
    page = attacked(victim, replace(CLIENTS, targets=hosts), replace(BOTS, targets=hosts))
    assert bands(page) == {
        "Named attackers": (20, list(range(24, 34))),
        "Earlier clients": (30, list(range(40))),
    }
    assert ">peak 50<" in page, "sources a step, each counted once"
    assert "usually 80" in page
    assert "DNS reflection" in page
    assert re.search(rf"{victim} and udp and \(?src port 53", page)


def test_a_flood_that_was_shed_keeps_its_rate_and_is_not_drawn_as_clients():
    flood = Stream(Hosts("240.0.0.0/5"), Hosts(VICTIM), 10_000, TCP, sampling_rate=1)
    page = attacked(bots=flood, steps=3, max_pairs=30_000, attacker_count=150_000, spoofed=True)
    card = page.partition('id="incident-1"')[2]
    assert float(re.search(r"peak ([\d.]+)k", card)[1]) == pytest.approx(10, rel=0.02)
    drawn = bands(page)
    assert drawn.pop("Earlier clients")[0] == 30
    assert {column for _, columns in drawn.values() for column in columns} == {24, 25, 26}
    assert not re.search('<image class="client".*<image class="client"', card)
    assert len(page) < 40_000


def test_a_source_counts_once_whatever_kinds_of_traffic_it_sends():
    report = new_report()
    report.observe(slab_at(EPOCH, CLIENTS, replace(CLIENTS, proto=UDP, dport=53)), [start_event()])
    assert report.html().count(">peak 30<") == 2, "in all traffic, and in the victim's"


def test_filters_the_excess_and_a_second_attack_outlast_the_end():
    answers, tunnels = (
        a_filter(protocol=17, source_ports=(53, 53), usual_share=0.3, safe=False),
        a_filter(protocol=47),
    )
    card = card_of(
        start_event(filters=[answers], excess=Excess("UDP from port 53", "bits_per_second", 1e9, 1e8)),
        update_event(filters=[replace_fields(answers, attack_share=0.9)]),
        update_event(after=40, filters=[tunnels], vector=Vector("unknown", 47)),
        end_event(vector=Vector("unknown", 47)),
    )
    assert "UDP from port 53: 1 Gbit/s, over the limit of 100 Mbit/s" in card
    assert re.findall(r"Filters from \S+ (\S+) UTC: (\w+)", card) == [
        ("22:13:25", "DNS"),
        ("22:14:00", "GRE"),
    ]
    assert f"UDP from port 53 dst host {VICTIM} and udp and src port 53 100% 30% NOT safe to drop" in card
    assert f"all GRE dst host {VICTIM} and proto 47 100% 0% safe to drop" in card


def test_a_doubt_and_each_filter_come_with_their_reasons_as_text():
    unsure = a_filter(protocol=47, safe=False, safe_if_attack=True, reason="<b>a tunnel")
    start = start_event(filters=[unsure], doubtful=True, doubt="<i>3 senders", recurs=1)
    card = card_of(start)
    assert "DNS reflection Doubtful" in card
    assert "Doubt &lt;i&gt;3 senders (1 like incident in the last week)" in card
    assert "proto 47 &lt;b&gt;a tunnel 100% 0% NOT safe to drop unless this is an attack" in card
    card = card_of(start, update_event(filters=[a_filter(protocol=47)]), end_event())
    assert "Doubt none since 2023-11-14 22:13:50 UTC. At first: &lt;i&gt;3 senders" in card
    assert "Doubtful" not in card
    assert "Doubt" not in card_of(start_event())


def test_of_many_changes_the_first_and_the_last_filters_are_shown():
    updates = [update_event(filters=[a_filter(protocol=number)]) for number in range(201, 221)]
    card = card_of(start_event(filters=[a_filter(protocol=200)]), *updates)
    assert re.findall(r"and proto (\d+)", card) == ["200", "218", "219", "220"]
    assert "17 changes" in card


def test_the_mix_gives_each_kind_before_the_attack_and_at_its_height():
    def mix(**kinds):
        return [MixEntry(name, now, 1000 * now, usual, 1000 * usual) for name, (usual, now) in kinds.items()]

    card = card_of(
        start_event(mix=mix(DNS=(0, 9000), HTTPS=(80, 70))),
        update_event(mix=mix(GRE=(0, 50_000), DNS=(0, 2000), HTTPS=(80, 75))),
        end_event(),
    )
    assert "GRE 0 50k 0 50M DNS 0 9k 0 9M HTTPS 80 75 80k 75k" in card
    assert "Kind of traffic" not in card_of(start_event())


@pytest.mark.parametrize("victim", [VICTIM, "203.0.113.0/24"])
def test_an_open_incident_has_the_peak_that_fell_between_its_events(victim):
    report, peaks = new_report(), OpenPeaks(5)
    steps = [
        ([CLIENTS], [start_event(victim, pps=50.0)]),
        ([BOTS], []),
        ([CLIENTS], [update_event(victim, pps=60.0)]),
    ]
    for step, (streams, events) in enumerate(steps):
        for observer in (report, peaks):
            observer.observe(slab_at(EPOCH + 5 * step, *streams, BYSTANDERS), events)
    [peak] = peaks.by_id.values()
    assert peak.packets_per_second == slab_at(EPOCH + 5, BOTS).packets.sum() / 5
    assert f"still open</td><td>{quantity(peak.packets_per_second)}<" in report.html(peaks.by_id)
    peaks.observe(slab_at(EPOCH + 15, CLIENTS), [end_event(victim)])
    assert not peaks.by_id


def test_a_long_attack_fits_the_same_picture():
    drawn = bands(attacked(steps=140))
    assert drawn["Named attackers"][1] == list(range(12, 82))
    assert drawn["Earlier clients"][1] == list(range(85))


def test_memory_and_page_do_not_grow_with_the_file():
    report, slab = new_report(), slab_at(EPOCH, CLIENTS)

    def memory_after(steps):
        for step in steps:
            report.observe(replace(slab, step=slab.step + step), [])
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        early, late = memory_after(range(100)), memory_after(range(100, 50_000, 100))
    finally:
        tracemalloc.stop()
    assert late < early + 20_000
    assert len(report.html()) < 60_000


def test_gaps_and_jumps_back_are_cut_out():
    report = new_report()
    for begin in (EPOCH, EPOCH + 9 * 86_400, EPOCH - 86_400):
        for step in range(20):
            report.observe(slab_at(begin + 5 * step, CLIENTS), [])
    page = report.html()
    assert re.findall(r'class="cut" d="M([\d.]+)', page) == ["461.3", "746.7"], "three equal stretches"
    assert all(day in page for day in (">11-14 22:", ">11-23 22:", ">11-13 22:"))


def test_of_hundreds_of_incidents_the_largest_are_kept():
    report, slab = new_report(), slab_at(EPOCH, CLIENTS)
    victims = [f"2001:db8::{number:x}" for number in range(1, MAX_LISTED + 101)]
    sizes = np.random.default_rng(0).permutation(len(victims)).tolist()
    report.observe(
        slab, [start_event(victim, pps=size + 1.0) for victim, size in zip(victims, sizes, strict=True)]
    )
    report.observe(replace(slab, step=slab.step + 50), [end_event(victim) for victim in victims])
    page = report.html()
    ranked = (np.argsort(sizes)[::-1] + 1).tolist()
    assert f"{len(victims)} incidents" in page
    assert set(map(int, re.findall(r"<tr><td>(\d+)", page))) == set(ranked[:MAX_LISTED])
    assert set(map(int, re.findall(r'id="incident-(\d+)', page))) == set(ranked[:MAX_PICTURED])
    assert len(page) < 400_000


def test_the_page_is_well_formed_self_contained_and_keeps_text_as_text():
    odd = '<script src="//example.com/x">\x1b\udcff'
    report = new_report(odd)
    event = start_event(
        attackers=[odd],
        resembles=Resemblance(odd, odd, 1),
        source_prefixes=[SourcePrefix(odd, 1, 1)],
        filters=[a_filter(sources=[odd])],
        excess=Excess(odd, "sources", 2, 1),
        mix=[MixEntry(odd, 0, 0, 0, 0)],
    )
    report.observe(slab_at(EPOCH, CLIENTS), [event])
    opened, links, ids = [], [], []

    class Parser(HTMLParser):
        def handle_starttag(self, tag, attributes):
            opened.extend([tag] * (tag != "meta"))
            links.extend(value for name, value in attributes if name in ("href", "src"))
            ids.extend(f"#{value}" for name, value in attributes if name == "id")

        def handle_endtag(self, tag):
            assert opened.pop() == tag

    page = report.html().encode().decode()
    Parser().feed(page)
    assert not opened
    assert links
    assert all(link in ids or link.startswith("data:image/png") for link in links)
    assert not re.search(r"<script|\x1b|url\(|@import", page)
    assert "still open" in page
    assert page.count(r"&lt;script src=&#34;//example.com/x&#34;&gt;\x1b\udcff") == 8


@pytest.mark.parametrize(("steps", "warned"), [(0, True), (12, True), (13, False)])
def test_no_incidents_is_not_claimed_lightly_within_the_warm_up(steps, warned):
    report = Report(DetectorSettings(warmup=60), "flows.csv")
    for step in range(steps):
        report.observe(slab_at(EPOCH + 5 * step, replace(CLIENTS, packet_bytes=(0, 0))), [])
    page = report.html()
    assert "No incidents" in page
    assert ("within the warm-up" in page) == warned
    assert "Bits/s" not in page
