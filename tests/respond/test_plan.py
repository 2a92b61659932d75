"""Holds, expiry and the cap. Times are seconds from zero."""

from ipaddress import ip_address

import pytest
from msgspec.structs import replace

from ctd_worker.respond.bgp.choice import RouteChooser
from ctd_worker.respond.bgp.overlap import may_overlap
from ctd_worker.respond.bgp.plan import RoutePlan
from ctd_worker.respond.bgp.policy import RoutePolicy
from ctd_worker.respond.bgp.refusals import RefusalLog
from ctd_worker.respond.metrics import RespondMetrics
from ctd_worker.respond.overrides import Overrides
from ctd_worker.respond.recorder import Recorder
from tests.support.responding import DNS, NTP, SYN, VICTIM, a_filter, a_scope, notice


class Plan(RoutePlan):
    def __init__(self, *notices, **chosen):
        scope, self.metrics = a_scope(**chosen), RespondMetrics()
        super().__init__(scope.general, RoutePolicy(scope), RefusalLog(Recorder("group"), self.metrics))
        self.read(*notices)

    def routes(self, now):
        return (
            RouteChooser(self.metrics).choose(self.needs(Overrides(), now), self._settings.max_rules).routes
        )

    def read(self, *notices):
        for each in notices:
            self.forget(each.published)
            self.take(each, each.published)

    def ports(self, now):
        return sorted(int(route.match.split("source-port =")[1].split(";")[0]) for route in self.routes(now))

    def lapses_at(self, now):
        while self.routes(now):
            now += 10
        return now

    def metric(self, name, **labels):
        return self.metrics.registry.get_sample_value(f"ctd_respond_{name}", labels)


def attack(at, **fields):
    return notice(at=at, id=str(at), **fields), notice("end", at=at + 160, id=str(at))


def test_without_a_hold_routes_follow_the_events():
    plan = Plan(notice(filters=[NTP]), hold=0)
    assert plan.ports(0) == [123]
    plan.read(notice("update", at=10, filters=[DNS]))
    assert plan.ports(10) == [53]
    plan.read(notice("end", at=20))
    assert plan.ports(20) == []


def test_a_rule_outlasts_its_filter_and_its_incident_by_its_hold():
    plan = Plan(notice(filters=[NTP]), notice("update", at=100, filters=[DNS]), notice("end", at=200))
    assert [plan.ports(now) for now in (299, 300, 400)] == [[53, 123], [53], []]


def test_a_long_attack_is_released_at_its_end():
    assert Plan(notice(), notice("update", at=600), notice("end", at=750)).ports(750) == []


def test_the_hold_doubles_for_an_attack_that_returns_and_starts_over_after_a_quiet_hour():
    plan, now, holds = Plan(max_age=0), 0, []
    for pause in (10, 10, 10, 10, 3700, 0):
        plan.read(*attack(now))
        holds.append(plan.lapses_at(now + 160) - now)
        now += holds[-1] + pause
    assert holds == [300, 600, 1200, 2400, 2400, 300]


def test_a_vector_that_returns_within_an_incident_is_held_longer():
    vectors = {60: DNS, 310: NTP, 370: DNS}
    plan = Plan(notice(), *(notice("update", at=at, filters=[each]) for at, each in vectors.items()))
    assert [plan.ports(now) for now in (909, 910)] == [[53, 123], [53]]


def test_a_restart_arrives_at_the_same_holds():
    rebuilt = Plan()
    for each in (*attack(0), *attack(400)):
        rebuilt.take(each, 900)
    rebuilt.forget(900)
    assert rebuilt.lapses_at(900) == 1000


@pytest.mark.parametrize(
    "release",
    [
        notice("update", at=10, filters=[replace(NTP, safe=False)]),
        notice("end", at=10, reason="growth"),
        notice("end", at=10, ended_by="trust"),
    ],
)
def test_a_rule_that_drops_legitimate_traffic_is_not_held(release):
    assert Plan(notice(), release).routes(10) == []


def test_growth_ends_the_hold_of_the_victims_earlier_incident_too():
    growth = notice(at=170, id="growth"), notice("end", at=200, id="growth", reason="growth")
    assert Plan(*attack(0), *growth).routes(200) == []


@pytest.mark.parametrize("incident", ["first", "another"])
def test_a_rule_goes_at_once_whichever_incident_finds_it_harmful(incident):
    harm = notice("update", at=10, id=incident, filters=[replace(NTP, safe=False)])
    assert Plan(notice(), harm).routes(10) == []
    assert [route.action for route in Plan(notice(), harm, rate_limit=1e6).routes(10)] == ["rate_limit"]


@pytest.mark.parametrize("safe", [True, False])
def test_neither_a_discard_nor_a_limit_is_held_for_traffic_that_may_be_wanted(safe):
    plan = Plan(notice(filters=[replace(NTP, safe=safe)]), rate_limit=1e6)
    assert plan.ports(0) == [123]
    plan.read(notice("update", at=10, doubtful=True, filters=[replace(NTP, safe=False, safe_if_attack=True)]))
    assert plan.routes(10) == []
    plan.read(notice("update", at=15))
    assert [route.action for route in plan.routes(15)] == ["discard"]


@pytest.mark.parametrize(
    ("victim", "keys", "held"),
    [
        (VICTIM, {"protocol": 17, "source_ports": (53, 53), "packet_bytes": (900, 1000)}, False),
        (VICTIM, {"protocol": 17}, False),
        ("203.0.113.0/24", {"protocol": 17}, False),
        ("203.0.113.11", {"protocol": 17}, True),
        ("2001:db8::1", {"protocol": 17}, True),
        (VICTIM, {"protocol": 6}, True),
        (VICTIM, {"protocol": 17, "source_ports": (54, 99)}, True),
        (VICTIM, {"protocol": 17, "packet_bytes": (0, 999)}, True),
        (VICTIM, {"protocol": 17, "fragment": True}, True),
    ],
)
def test_a_hold_ends_when_some_of_the_rules_packets_turn_out_to_be_needed(victim, keys, held):
    harm = notice("start", victim, at=170, filters=[a_filter(safe=False, **keys)])
    assert Plan(*attack(0, filters=[DNS]), harm).ports(170) == [53] * held


@pytest.mark.parametrize(
    ("keys", "overlaps"),
    [
        ({"tcp_flags_set": 16}, False),
        ({"tcp_flags_clear": 2}, False),
        ({"destination_ports": (80, 80)}, False),
        ({"tcp_flags_set": 2, "destination_ports": (0, 443)}, True),
    ],
)
def test_flags_and_ports_set_filters_apart(keys, overlaps):
    assert may_overlap(SYN, a_filter(**keys)) == may_overlap(a_filter(**keys), SYN) == overlaps


@pytest.mark.parametrize("at_first", [True, False])
def test_a_rule_that_was_safe_beside_a_harmful_filter_keeps_its_hold(at_first):
    all_udp = a_filter(protocol=17, safe=False)
    plan = Plan(notice(filters=[NTP, *[all_udp] * at_first]), notice("update", at=5, filters=[NTP, all_udp]))
    plan.read(notice("update", at=10, filters=[all_udp]))
    assert plan.ports(10) == [123]


def test_the_rules_of_a_silent_incident_expire_whatever_their_hold():
    plan = Plan(notice(), notice("update", at=50), max_age=100)
    assert plan.lapses_at(50) == 160
    plan.read(notice("update", at=500))
    assert plan.ports(500) == [123]


def test_an_old_event_that_is_published_late_starts_nothing():
    late = notice(at=0, published=5000)
    assert Plan(late, notice("end", at=4000, published=5001)).routes(5001) == []
    assert Plan(late, max_age=0).ports(10**9) == [123]


def test_an_event_dated_in_the_future_still_expires():
    assert Plan(notice(at=10**6, published=0), max_age=100).lapses_at(0) == 110


def test_an_event_that_is_read_again_or_late_does_not_reopen_its_incident():
    assert Plan(notice("end", at=160), notice(at=0), notice("update", at=160)).routes(160) == []


def test_a_rule_stays_while_any_incident_needs_it():
    assert Plan(notice(id="a"), notice(id="b"), notice("end", at=1, id="a"), hold=0).ports(1) == [123]


def test_a_discard_beats_a_rate_limit_of_the_same_packets():
    plan = Plan(notice(id="a", filters=[replace(NTP, safe=False)]), notice(id="b", at=1), rate_limit=1e6)
    assert [route.action for route in plan.routes(1)] == ["discard"]


def test_a_blackhole_stays_though_the_rate_falls():
    chosen = {
        "blackhole_above": (("pps", 1e6),),
        "blackhole_next_hops": (ip_address("192.0.2.1"), ip_address("100::1")),
    }
    plan = Plan(notice(pps=2e6, filters=[]), notice("update", at=900, pps=10, filters=[]), **chosen)
    assert [route.action for route in plan.routes(900)] == ["blackhole"]
    plan.read(notice("end", at=1000))
    assert plan.routes(1000) == []


def test_the_cap_is_shared_between_incidents_and_is_reported():
    senders = a_filter(source_ports=(19, 19), sources=[f"198.51.100.{host}" for host in range(10)])
    plan = Plan(notice(filters=[senders]), notice("start", "203.0.113.11", at=1), max_rules=4)
    assert plan.ports(1) == [19, 19, 19, 123]
    assert plan.metric("capped_rules") == 7


def test_a_held_rule_makes_room_for_a_needed_one():
    assert Plan(*attack(0), notice("start", "203.0.113.11", at=170, filters=[DNS]), max_rules=1).ports(
        170
    ) == [53]


def test_a_refusal_is_counted_once_for_each_incident():
    plan = Plan(notice("start", "198.51.100.1"), notice("update", "198.51.100.1", at=5))
    assert plan.metric("refusals_total", reason="outside_protect") == 1


def test_incidents_are_forgotten_whether_they_end_or_not():
    plan = Plan(*attack(0), notice(id="silent"))
    assert len(plan.recent_routes()) == 2
    plan.forget(2 * 3600)
    assert plan.recent_routes() == []
