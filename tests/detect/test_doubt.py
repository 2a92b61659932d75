"""Which incidents are doubtful, what that does to their filters, and how long incidents last."""

import pytest

from ctd_worker.detect.settings import RateLimit
from tests.support.days import DAY, HOUR, TUNNEL, Days, acted_on, day_of, story
from tests.support.sampled import ACK, PUSH, Sampled, dropped
from tests.support.traffic import OTHER, SERVER, block, named, names, seconds, starts, victims

NO_PORTS = {"sport": 0, "dport": 0}
MAY_BE_WANTED = {
    "a transfer": (1, 90_000, TUNNEL, "few steady senders"),
    "encoders": (6, 40_000, {"size": 1360, "sport": 40_000, "dport": 9000}, "few steady senders"),
    "a tunnel": (2, 90_000, {"size": (1400, 1476), "proto": 47, **NO_PORTS}, "tunnel"),
    "logs between low ports": (30, 40_000, {"size": (150, 600), "sport": 514, "dport": 514}, "few steady"),
    "players": (700, 45_000, {"size": (80, 220), "dport": 7777}, "clients"),
    "telephones": (90, 40_000, {"size": 200, "dport": 16_384}, "clients"),
    "remote workers": (400, 40_000, {"size": (100, 1400), "proto": 50, **NO_PORTS}, "tunnel"),
}
SURELY_ATTACKS = {
    "forged": (None, 60_000, {"size": (80, 220), "dport": 7777}),
    "reflection": (12, 40_000, {"size": (1000, 1400), "sport": 11_211}),
    "one size from hundreds": (400, 40_000, {"size": 540, "dport": 7777}),
    "syn from a few": (4, 60_000, {"size": 60, "proto": 6, "dport": 443, "tcp_flags": 2}),
    "icmp": (10, 40_000, {"size": (100, 1000), "proto": 1, **NO_PORTS}),
    "gre from hundreds": (400, 40_000, {"size": (100, 1400), "proto": 47, **NO_PORTS}),
    "too fast": (1, 320_000, TUNNEL),
}


def incident_of(senders, pps, fields, **options):
    traffic = Sampled()
    traffic.hoster(200)
    traffic.spray(senders and traffic.pool(senders), OTHER, 100, 200, pps, **fields)
    [events] = story(traffic.events(**options))
    return events


@pytest.mark.parametrize("name", MAY_BE_WANTED)
def test_what_may_be_wanted_stays_doubtful_and_has_no_safe_filter(name):
    *traffic, reason = MAY_BE_WANTED[name]
    events = incident_of(*traffic)
    assert all(event.doubtful for event in events)
    assert reason in events[-1].doubt
    assert not any(rule.safe for event in events for rule in event.filters)


@pytest.mark.parametrize("name", SURELY_ATTACKS)
def test_a_sign_of_attack_ends_the_doubt_within_half_a_minute_and_for_good(name):
    events = incident_of(*SURELY_ATTACKS[name])
    doubts = [event.doubtful for event in events]
    certain = events[doubts.index(False)]
    assert seconds(certain.time) <= 130
    assert doubts == sorted(doubts, reverse=True)
    assert certain.doubt is None
    assert not any(rule.safe_if_attack for rule in certain.filters)


@pytest.mark.parametrize("options", [{"certain_rate": 500e6}, {"ceilings": (RateLimit(OTHER, pps=60_000),)}])
def test_the_operators_limits_make_a_transfer_certain_and_its_filter_safe(options):
    *transfer, _ = MAY_BE_WANTED["a transfer"]
    [in_doubt], last = incident_of(*transfer)[-1].filters, incident_of(*transfer, **options)[-1]
    assert (in_doubt.safe, in_doubt.safe_if_attack) == (False, True)
    assert (last.doubtful, [rule.safe for rule in last.filters]) == (False, [True])


def test_a_transfer_beside_a_certain_attack_keeps_its_doubt():
    traffic = Sampled()
    traffic.hoster(260)
    flood = traffic.spray(traffic.pool(900), OTHER, 100, 260, 100_000, 468, sport=123)
    backup = traffic.spray(block("100.64.0.1"), OTHER, 150, 260, 90_000, **TUNNEL)
    last = traffic.events()[-1]
    safe = [rule for rule in last.filters if rule.safe]
    assert (last.doubtful, dropped(safe, flood), dropped(safe, backup)) == (False, 1, 0)


def nightly_backup(days=2):
    traffic = Days(days)
    for day in range(days):
        backup = traffic.spray(traffic.peer(), OTHER, day * DAY + 700, day * DAY + 2300, 80_000, **TUNNEL)
    return traffic, backup


@pytest.mark.parametrize("began", [760, 1200])
def test_a_flood_during_a_nightly_doubt_has_an_incident_of_its_own(began):
    traffic, backup = nightly_backup()
    bots = traffic.pool(400)
    traffic.spray(bots, OTHER, DAY + began, DAY + 1400, 60_000, 1440, dport=51_820)
    _, before, flood, after = story(traffic.events())
    assert (before[0].recurs, before[-1].doubtful, before[-1].summary.reason) == (1, True, "displaced")
    assert 0 < seconds(flood[0].time) - DAY - began <= 30
    assert (flood[-1].doubtful, seconds(flood[-1].time)) == (False, DAY + 1700)
    assert named(flood) <= names(bots)
    assert dropped(acted_on(flood), backup) == 0
    assert (after[0].recurs > 0, after[-1].doubtful) == (True, True)


def test_a_nightly_doubt_does_not_keep_an_attack_open():
    traffic, backup = nightly_backup()
    traffic.spray(traffic.pool(400), OTHER, DAY + 400, DAY + 1000, 60_000, 1440, dport=51_820)
    _, flood, after = story(traffic.events())
    assert seconds(flood[-1].time) == DAY + 1300
    assert dropped(acted_on(flood), backup) == 0
    assert after[-1].doubtful


def test_a_nightly_crowd_does_not_keep_an_attack_open():
    traffic = Days(2)
    for day in range(2):
        traffic.spray(
            traffic.pool(300), OTHER, day * DAY + 700, day * DAY + 2300, 30_000, (70, 180), dport=7777
        )
    traffic.spray(None, OTHER, DAY + 400, DAY + 1000, 150_000, (60, 200), dport=7777)
    _, flood, after = story(traffic.events())
    assert seconds(flood[-1].time) == pytest.approx(DAY + 1300, abs=60)
    assert not acted_on(flood)
    assert after[-1].doubtful


def test_only_like_incidents_of_the_last_week_count_as_repeats():
    traffic = Days(1, hours=0.3)
    for day, fields in ((0, TUNNEL), (1, {"size": 468, "sport": 123}), (7, TUNNEL), (15, TUNNEL)):
        traffic.visitors(SERVER, day * DAY, day * DAY + 700, 3000)
        traffic.spray(traffic.peer(), OTHER, day * DAY + 200, day * DAY + 300, 90_000, **fields)
    assert [(day_of(event), event.recurs) for event in starts(traffic.events())] == [
        (0, 0),
        (1, 0),
        (7, 1),
        (15, 0),
    ]


@pytest.mark.parametrize(
    ("senders", "fields"),
    [(400, {"size": 1228, "dport": 443}), (None, {"size": (70, 180), "dport": 30_000}), (6, TUNNEL)],
    ids=["udp to port 443", "forged players", "servers"],
)
def test_a_steady_flood_is_one_incident_to_its_end_however_long(senders, fields):
    traffic, end = Days(1, hours=1.4, rate=16_000), 1.2 * HOUR
    traffic.players(OTHER, 0, end)
    ports = {"sport": traffic.ports(senders)} if senders else {}
    traffic.spray(senders and traffic.pool(senders), OTHER, 300, end, 80_000, **(ports | fields))
    [events] = story(traffic.events())
    assert events[-1].summary.reason == "quiet"
    assert seconds(events[-1].time) == pytest.approx(end + 300, abs=60)


def test_a_certain_attack_never_becomes_growth():
    traffic = Sampled(step=1200.0)
    traffic.serve(40 * HOUR)
    traffic.send(None, SERVER, 5 * HOUR, 40 * HOUR, 600, dport=4000)
    assert {event.event for event in traffic.events()} == {"start", "update"}


def two_way_network(answered):
    """Customers who download all the time, as NetFlow shows them in one direction or in both."""
    traffic = Sampled(rate=1000)
    traffic.visitors(SERVER, 0, 420, 2000)
    for number, host in enumerate(block("203.0.113.1", 12)):
        download = {"proto": 6, "tcp_flags": ACK} if number % 2 else {"proto": 17}
        flows = traffic.cached(traffic.pool(2), host[None], 0, 420, 2000, 1300, 15, sport=443, **download)
        if answered:
            traffic.reverse(flows)
    return traffic


@pytest.mark.parametrize(
    "fields",
    [{"proto": 6, "dport": 443, "tcp_flags": PUSH, "size": 552}, {"sport": 443, "size": 1300}],
    ids=["ack", "udp from port 443"],
)
@pytest.mark.parametrize(
    ("two_way", "answers", "alarms"), [(True, False, 1), (True, True, 0), (False, False, 0)]
)
def test_lasting_connections_that_are_never_answered_are_a_flood(fields, two_way, answers, alarms):
    traffic = two_way_network(two_way)
    flows = traffic.cached(traffic.pool(300), OTHER, 200, 400, 100_000, timeout=15, **fields)
    if answers:
        traffic.reverse(flows, packets=1000.0, bytes=52_000.0)
    assert victims(traffic.events()) == [OTHER] * alarms


def test_bots_with_fixed_ports_and_one_size_of_filler_are_found_in_one_direction_too():
    traffic = two_way_network(answered=False)
    traffic.cached(traffic.pool(300), OTHER, 200, 400, 100_000, 552, 15, proto=6, dport=443, tcp_flags=ACK)
    assert victims(traffic.events()) == [OTHER]


def test_a_crowd_that_stays_is_never_taken_for_forged_or_for_hundreds():
    traffic = Sampled(rate=20)
    traffic.hoster(60)
    traffic.spray(traffic.pool(90), OTHER, 70, 200, 14_000, 200, dport=16_384)
    last = traffic.events()[-1]
    assert (last.spoofed, last.doubtful) == (False, True)


@pytest.mark.parametrize(("senders", "doubtful"), [(2, True), (3, False)])
def test_it_takes_three_reflectors_to_end_the_doubt(senders, doubtful):
    traffic = Sampled()
    traffic.hoster(130)
    traffic.spray(traffic.pool(senders), OTHER, 100, 130, 40_000, (1000, 1400), sport=11_211)
    assert traffic.events()[-1].doubtful == doubtful


def test_a_flood_during_a_nightly_crowd_has_an_incident_of_its_own():
    traffic = Days(2, hours=0.2, rate=8000)
    for day in range(2):
        traffic.spray(
            traffic.pool(300), OTHER, day * DAY + 200, day * DAY + 600, 30_000, (70, 180), dport=7777
        )
    traffic.spray(traffic.pool(900), OTHER, DAY + 500, DAY + 600, 100_000, 468, sport=123)
    _, crowd, flood = story(traffic.events())
    assert (crowd[-1].doubtful, crowd[-1].summary.reason) == (True, "displaced")
    assert (seconds(flood[0].time), flood[0].doubtful) == (DAY + 505, False)


def test_a_flash_crowd_whose_answers_leave_by_another_path_is_no_flood():
    traffic = two_way_network(answered=True)
    traffic.visitors(OTHER, 0, 420, 500)
    traffic.visitors(OTHER, 300, 420, 80_000)
    assert traffic.events() == []
