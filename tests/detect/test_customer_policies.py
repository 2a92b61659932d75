"""Whose an incident is, and from what size a customer's policy makes it one."""

import msgspec
import pytest

from ctd_worker.detect.customers import Customer, Customers
from ctd_worker.detect.naming import MOST_NAME_BYTES
from ctd_worker.detect.networks import Network
from ctd_worker.detect.policy import DEFAULT_FLOOR, Policy
from ctd_worker.detect.quantities import Limit
from ctd_worker.detect.settings import CustomerPolicy, DetectorSettings, PolicyRates, RateLimit
from ctd_worker.event_time.parcel import Parcel
from ctd_worker.event_time.timing import Timing
from ctd_worker.metrics import Metrics
from ctd_worker.pipeline import Pipeline
from tests.support.sampled import Sampled
from tests.support.traffic import OTHER, SERVER, THIRD, block, starts

POLICIES = (
    CustomerPolicy("big", floor=PolicyRates(pps=1e6, bps=1e10)),
    CustomerPolicy("capped", ceiling=PolicyRates(bps=5e6)),
    CustomerPolicy("small", floor=PolicyRates(pps=1000)),
)


def settings(*rows, **options):
    customers = Customers(Customer(Network.parse(network), name, policy) for network, name, policy in rows)
    return DetectorSettings(customers=customers, policies=POLICIES, **options)


def run(traffic, chosen):
    metrics = Metrics()
    pipeline = Pipeline(chosen, Timing(), metrics)
    events = pipeline.accept(Parcel.of(0, traffic.flows(), 5)) + pipeline.finish(for_ever=True)
    return events, pipeline, metrics


@pytest.mark.parametrize(
    ("host", "floor"),
    [
        ("192.0.2.1", Limit(1000, 2e8)),
        ("192.0.2.7", Limit(7, 2e8)),
        ("192.0.2.129", Limit(24, 2e8)),
        ("192.0.3.1", Limit(DEFAULT_FLOOR.packets, 2e8)),
    ],
    ids=["the policy, and the general bits", "a narrower --floor", "a nested customer", "no customer"],
)
def test_the_narrowest_network_sets_the_floor_and_a_policy_wins_a_tie(host, floor):
    floors = (
        RateLimit("0.0.0.0/0", bps=2e8),
        RateLimit("192.0.2.0/24", pps=24),
        RateLimit("192.0.2.7", pps=7),
    )
    chosen = settings(("192.0.2.0/24", "Outer", "small"), ("192.0.2.128/25", "Inner", ""), floors=floors)
    assert Policy(chosen).of_target(Network.parse(host), 0).floor == floor


def test_each_customer_is_judged_by_its_policy_and_named_until_the_end():
    traffic = Sampled(200)
    traffic.hoster(110)
    traffic.spray(traffic.pool(300), SERVER, 100, 110, 40_000, 480, sport=123)
    traffic.spray(traffic.pool(10), OTHER, 100, 110, 3000, 480, sport=123)
    traffic.spray(traffic.pool(10), THIRD, 100, 110, 3000, 480, sport=123)
    assert [(each.victim, each.customers) for each in starts(run(traffic, settings())[0])] == [(SERVER, [])]

    chosen = settings((SERVER, "Big", "big"), (OTHER, "Small", "small"), (THIRD, "Capped", "capped"))
    events, pipeline, _ = run(traffic, chosen)
    assert {(*each.customers, each.rule) for each in events} == {("Small", "packets"), ("Capped", "ceiling")}
    assert sorted(each.customers for each in pipeline.status().incidents) == [("Capped",), ("Small",)]
    assert sorted(each.customers for each in pipeline.end_by_silence()) == [["Capped"], ["Small"]]


def test_a_carpet_lists_as_many_of_its_customers_as_fit():
    traffic = Sampled(500)
    traffic.hoster(110)
    traffic.spray(traffic.pool(700), block("198.18.7.0/24", 256), 100, 110, 200_000, 1300, sport=389)
    rows = [("198.18.0.0/16", "Hoster", ""), ("198.18.7.64/26", "B", ""), ("198.18.8.0/24", "Elsewhere", "")]
    [start] = starts(run(traffic, settings(*rows))[0])
    assert start.customers == ["Hoster", "B"]

    events, _, metrics = run(traffic, settings(*((f"198.18.7.{n}", f"{n:900}", "") for n in range(256))))
    assert MOST_NAME_BYTES / 2 < len(msgspec.json.encode(events[0].customers)) <= MOST_NAME_BYTES
    left_out = metrics.registry.get_sample_value(
        "ctd_bound_reached_total", {"bound": "customer_names", "loss": "detail"}
    )
    assert left_out == 256 - len(events[0].customers)
