"""Sampled traffic that is heavy or sudden, and no attack."""

import pytest

from ctd_worker.detect.factory import make_detector
from ctd_worker.detect.settings import DetectorSettings
from tests.support.sampled import ACK, Sampled
from tests.support.traffic import OTHER, SERVER, block, feed, victims


def flash_crowd(traffic):
    traffic.visitors(SERVER, 200, 280, 250_000)


def new_server(traffic):
    traffic.visitors(OTHER, 200, 280, 150_000)


def backup(traffic):
    traffic.spray(traffic.pool(1), OTHER, 200, 280, 500_000, 1500, proto=6, dport=22, tcp_flags=ACK)


def download(traffic):
    for protocol in (6, 17):
        traffic.spray(
            traffic.pool(6), OTHER, 200, 280, 100_000, 1350, proto=protocol, sport=443, tcp_flags=ACK
        )


def software_release(traffic):
    ports = {"sport": traffic.ports(200), "dport": 8443}
    traffic.spray(traffic.pool(200), OTHER, 200, 280, 300_000, 52, proto=6, tcp_flags=ACK, **ports)


def game_round(traffic):
    traffic.players("192.0.2.50", 0, 280)
    traffic.players(OTHER, 200, 280, 300)


def burst_on_the_hour(traffic):
    traffic.spray(None, OTHER, 0, 280, 3000, 76, dport=123)
    traffic.spray(None, OTHER, 200, 212, 80_000, 76, dport=123)


def scanners(traffic):
    traffic.spray(traffic.pool(100), block("198.18.0.0", 65_536), 200, 280, 40_000, 44, proto=6, tcp_flags=2)


def tunnel_seen_both_ways(traffic):
    traffic.reverse(traffic.cached(traffic.pool(1), OTHER, 100, 280, 150_000, 1420))


def tunnel_seen_one_way(traffic):
    traffic.spray(traffic.pool(1), OTHER, 200, 280, 30_000, (1380, 1440), sport=51820, dport=40_000)


def torrent(traffic):
    for protocol, peers in ((17, 140), (6, 60)):
        ports = {"sport": traffic.ports(peers), "dport": 40_000, "tcp_flags": ACK * (protocol == 6)}
        traffic.spray(
            traffic.pool(peers), OTHER, 200, 280, 300 * peers, (1200, 1480), proto=protocol, **ports
        )


def flash_crowd_with_http3(traffic):
    traffic.visitors(SERVER, 200, 280, 120_000)
    traffic.spray(None, SERVER, 200, 280, 60_000, (60, 110), dport=443)


def finer_sampling(traffic):
    traffic.spray(None, OTHER, 0, 200, 20_000, 80, dport=53)
    traffic.rate //= 10
    traffic.spray(None, OTHER, 200, 280, 20_000, 80, dport=53)


@pytest.mark.parametrize("rate", [500, 8192])
@pytest.mark.parametrize(
    "story",
    [
        *(flash_crowd, new_server, backup, download, software_release, game_round),
        *(burst_on_the_hour, scanners, tunnel_seen_both_ways, finer_sampling),
        *(tunnel_seen_one_way, torrent, flash_crowd_with_http3),
    ],
)
def test_nothing_is_raised(story, rate):
    traffic = Sampled(rate)
    traffic.hoster(280)
    story(traffic)
    assert not traffic.events()


def test_a_flash_crowd_is_known_though_no_step_samples_all_of_its_kinds():
    traffic = Sampled(8192, step=1.0)
    traffic.hoster(400)
    traffic.visitors(SERVER, 200, 400, 100_000)
    assert not traffic.events()


@pytest.mark.parametrize("story", [new_server, game_round])
def test_it_is_r_that_knows_a_new_hosts_mix(story):
    traffic = Sampled()
    traffic.hoster(280)
    story(traffic)
    detector = make_detector(DetectorSettings())
    assert not feed(detector, traffic.slabs())
    assert 0 < detector.status().views["what"].fibers < 12
    assert victims(traffic.events(max_mixes=0)) == [OTHER]


def test_a_busy_network_at_the_start():
    traffic = Sampled()
    traffic.visitors(SERVER, 0, 100, 2e6, packets_each=15)
    traffic.players(OTHER, 0, 100, 2000)
    traffic.spray(None, "192.0.2.123", 0, 100, 100_000, 76, dport=123)
    traffic.spray(traffic.pool(1), "192.0.2.1", 0, 100, 200_000, (80, 1500), proto=47, sport=0, dport=0)
    assert not traffic.events()


@pytest.mark.parametrize("story", [torrent, tunnel_seen_one_way])
def test_a_flood_does_not_hide_behind_it(story):
    traffic = Sampled()
    traffic.hoster(280)
    story(traffic)
    traffic.spray(traffic.pool(300), OTHER, 240, 280, 60_000, 468, sport=123)
    assert victims(traffic.events()) == [OTHER]
