"""What `replay --explain` says of a host."""

import pytest

from ctd_worker.detect.expected import ExpectedTraffic
from ctd_worker.detect.factory import make_detector
from ctd_worker.detect.incidents import room
from ctd_worker.detect.policy import Policy
from ctd_worker.detect.settings import DetectorSettings, RateLimit
from ctd_worker.errors import UserError
from ctd_worker.kafka.state.codec import encode_state
from ctd_worker.report.explanation.explainer import Explainer
from tests.support.days import DAY, TUNNEL, Days
from tests.support.outgoing import HOST, TARGET, WATCHED, Hoster
from tests.support.sampled import Sampled
from tests.support.traffic import OTHER, SERVER, block, feed

BEGIN, END = 120, 150
NTP = {"sport": 123, "dport": 40_000}


def explain(traffic, address=SERVER, **options):
    """Also checks that looking on changes neither an event nor the state."""
    settings, lines, runs = DetectorSettings(**options), [], []
    explainer, policy = Explainer(address, settings, lines.append), Policy(settings)
    for witness in (None, explainer):
        detector = make_detector(settings, witness=witness)
        events = feed(detector, traffic.slabs(), policy) + detector.catch_up(policy)
        runs.append((events, encode_state(detector.to_state())))
    explainer.finish()
    assert runs[0] == runs[1]
    return "\n".join(lines)


def reflected(pps, rate=1000, senders=20, seconds=END - BEGIN):
    traffic = Sampled(rate)
    traffic.hoster(END)
    traffic.spray(block("198.18.0.1", senders), SERVER, BEGIN, BEGIN + seconds, pps, 468, **NTP)
    return traffic


def test_it_gives_what_was_measured_what_was_usual_and_the_limit_of_the_rule_that_fired():
    traffic = Sampled(1)
    traffic.send(block("198.18.1.1", 10), SERVER, 0, END, packets=1000, size=125, dport=7777)
    traffic.send(block("198.18.0.1", 20), SERVER, BEGIN, END, packets=20_000, size=250, **NTP)
    [start, *_] = traffic.events()
    assert explain(traffic).splitlines()[:5] == [
        f"2023-11-14 22:22:05  {SERVER} received 82k pkt/s and 162 Mbit/s from 30 sources; "
        "usually 2k pkt/s and 2 Mbit/s from 10.",
        "    mostly: UDP from port 123, 101 to 256 bytes: 80k pkt/s and 160 Mbit/s, and usually 0 pkt/s.",
        "    flood fired: UDP from port 123, 101 to 256 bytes: 80k pkt/s, over the limit of 10k pkt/s.",
        f"    alarm: It is reported as incident {start.id}.",
        f"2023-11-14 22:22:10  {SERVER} received 82k pkt/s and 162 Mbit/s from 30 sources; "
        "usually 2k pkt/s and 2 Mbit/s from 10. As before: flood fired; alarm.",
    ]


@pytest.mark.parametrize(
    ("pps", "options", "words"),
    [
        (7000, {}, "The limit on that is 10k pkt/s, which is the floor."),
        (
            80_000,
            {"floors": (RateLimit(SERVER, 2e5, 2e9),)},
            "200k pkt/s, which is the floor that is set for",
        ),
        (80_000, {"protect": ("203.0.113.0/24",)}, "outside --protect"),
        (80_000, {"ignore": (SERVER,)}, "in --ignore"),
        (80_000, {"trust": ("198.18.0.0/24",)}, "in --trust"),
    ],
)
def test_it_names_the_setting_that_kept_a_flood_quiet(pps, options, words):
    told = explain(reflected(pps), **options)
    assert words in told
    assert "fired:" not in told


def test_it_names_the_sampling_error():
    assert "flood stayed quiet because of the sampling error" in explain(reflected(18_000, 8192, seconds=10))


def test_it_names_an_operators_mark():
    traffic = reflected(80_000)
    event = traffic.events()[-1]
    told = explain(traffic, expected=(ExpectedTraffic.taught_by(event, event.traffic, SERVER),))
    assert f"an operator marked {event.id} as false" in told


def test_it_names_a_known_mix_and_then_patience():
    traffic = Sampled(1000)
    resolvers = traffic.pool(40)
    for start, end, pps in ((0, END + 30, 3000), (BEGIN, END, 20_000), (END + 10, END + 20, 90_000)):
        traffic.spray(resolvers, SERVER, start, end, pps, (65, 100), dport=53)
    told = explain(traffic)
    assert "30k pkt/s, which is 3 times the floor. It is a known mix" in told
    assert "patience: It must go on for 20 s" in told


def test_it_names_a_flash_crowd():
    traffic = Sampled(1000)
    traffic.hoster(END)
    traffic.visitors(SERVER, BEGIN, END, 200_000)
    assert "session_flood let it pass" in explain(traffic)


def test_it_names_the_warm_up():
    traffic = Sampled(1000)
    traffic.players(SERVER, 0, END, count=400)
    told = explain(traffic)
    assert "because of the warm-up" in told
    assert "never rose above what it had from the start" in told


def test_it_names_the_week():
    traffic = Days(2, hours=0.2)
    traffic.spray(traffic.peer(), OTHER, 400, 700, 40_000, **TUNNEL)
    traffic.spray(traffic.peer(), OTHER, DAY + 600, DAY + 700, 45_000, **TUNNEL)
    assert "flood stayed quiet because of the week" in explain(traffic, OTHER)


def test_it_names_regular_clients():
    traffic = Sampled(1)
    clients = traffic.pool(300)
    traffic.send(clients, SERVER, 0, 400, 20, dport=7777)
    traffic.send(clients, SERVER, 400, 410, dport=7777)
    assert "regular clients count only in part" in explain(traffic)


def test_it_names_the_carpet_that_a_host_is_part_of():
    traffic = Sampled(1000)
    traffic.hoster(END)
    traffic.spray(traffic.pool(500), block("192.0.2.0", 256), BEGIN, END, 400_000, 468, **NTP)
    assert "part of a carpet on 192.0.2.0/24" in explain(traffic, "192.0.2.77")


def test_it_says_when_there_is_no_room(monkeypatch):
    monkeypatch.setattr(room, "MAX_INCIDENTS", 1)
    traffic = reflected(80_000)
    traffic.spray(traffic.pool(20), OTHER, BEGIN - 10, END, 200_000, 468, **NTP)
    assert "no room" in explain(traffic)


def test_it_says_so_if_the_host_never_rose_or_was_never_seen():
    traffic = reflected(80_000)
    assert explain(traffic, "192.0.2.105").startswith("What 192.0.2.105 received never rose, and was ")
    assert explain(traffic, "2001:db8::1") == "2001:db8::1 was never seen as a destination."
    assert "only as a source" in explain(traffic, "198.18.0.1")


def test_it_explains_what_a_local_host_sends():
    network = Hoster(END)
    network.out(HOST, TARGET, 40, 60, 90_000, 1500, proto=6, sport=40_001, dport=22, tcp_flags=0x18)
    network.out(HOST, TARGET, 70, 90, 20_000, 40, proto=6, dport=443, tcp_flags=0x10)
    network.out(HOST, TARGET, 100, END, 200_000, 40, proto=6, dport=443, tcp_flags=0x10)
    told = explain(network, HOST, **WATCHED)
    causes = ["no sign of a flood:", "under its limit:", "patience:", "alarm: It is reported as incident"]
    assert sorted(causes, key=told.index) == causes


@pytest.mark.parametrize(
    ("address", "detector", "words"),
    [
        ("web", "residual", "takes an address"),
        ("192.0.2.0/24", "residual", "one address"),
        (SERVER, "paper", "needs"),
    ],
)
def test_it_refuses_what_it_cannot_explain(address, detector, words):
    with pytest.raises(UserError, match=words):
        Explainer(address, DetectorSettings(detector=detector), print)
