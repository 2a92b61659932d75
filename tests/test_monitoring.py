import json
from types import SimpleNamespace

from ctd_worker.health import STALL_SECONDS, Health
from ctd_worker.logs import Throttle, log, start_logging
from ctd_worker.metrics import FACTORS, INCIDENTS_SHOWN, Metrics


def test_liveness_follows_the_loop_and_readiness_any_impairment_too():
    now = [0.0]
    health = Health(lambda: now[0])
    health.impair("no_broker", "no broker answers")
    assert (health.why_dead(), health.why_unready()) == (None, "no broker answers")
    health.mend("no_broker")
    assert health.why_unready() is None
    now[0] = STALL_SECONDS + 1
    assert "loop" in health.why_dead()
    assert "loop" in health.why_unready()
    health.turn()
    assert health.why_unready() is None


def test_an_impairment_is_logged_once_and_lasts_until_each_owner_mends_it(capsys):
    start_logging()
    health = Health()
    for shard in (0, 0, 1):
        health.impair("stalled", f"shard {shard} stands still", shard)
    health.mend("stalled", "shard 0 moves", 0)
    health.mend("stalled", "shard 2 moves", 2)
    assert (health.is_impaired("stalled"), health.is_impaired("starting")) == (True, False)
    assert health.why_unready() == "shard 1 stands still"
    said = [line.split(maxsplit=2)[2] for line in capsys.readouterr().err.splitlines()]
    assert said == ["shard 0 stands still", "shard 1 stands still", "shard 0 moves"]


def test_each_kind_of_message_is_limited_by_itself():
    now = [0.0]
    throttle = Throttle(60, lambda: now[0])
    assert [throttle.allows(kind) for kind in "aab"] == [True, False, True]
    now[0] = 60
    assert throttle.allows("a")


def test_input_cannot_forge_a_log_line(capsys):
    start_logging("json")
    log.warning("saw %s", "x\nerror \x1b[2J")
    assert json.loads(capsys.readouterr().err)["message"] == r"saw x\nerror \x1b[2J"


def test_incident_series_are_bounded_and_removed_at_the_end():
    def model(count, doubtful_from=1000):
        rates = {"bits_per_second": 1, "sources": 1, "vector": "unknown"}
        incidents = [
            SimpleNamespace(victim=f"192.0.2.{n}", packets_per_second=n, doubtful=n >= doubtful_from, **rates)
            for n in range(count)
        ]
        sizes = dict.fromkeys(FACTORS, 0)
        return SimpleNamespace(
            fibers=0,
            views={"who": SimpleNamespace(fibers=0, nonzeros=sizes, bytes=sizes)},
            unexplained=0,
            warmup_remaining=0,
            days_learned=0,
            incidents=incidents,
        )

    metrics = Metrics()

    def shown():
        return sorted(sample.value for sample in metrics.incident_packets.collect()[0].samples)

    metrics.show_models([model(100)])
    assert shown() == list(range(100 - INCIDENTS_SHOWN, 100))
    assert metrics.registry.get_sample_value("ctd_active_incidents") == 100
    metrics.show_models([model(100, doubtful_from=2)])
    assert shown() == [0, 1, *range(102 - INCIDENTS_SHOWN, 100)]
    doubts = {each.labels["victim"]: each.value for each in metrics.incident_doubtful.collect()[0].samples}
    assert (len(doubts), doubts["192.0.2.1"], doubts["192.0.2.99"]) == (INCIDENTS_SHOWN, 0, 1)
    assert metrics.registry.get_sample_value("ctd_doubtful_incidents") == 98
    metrics.show_models([model(0)])
    assert shown() == metrics.incident_doubtful.collect()[0].samples == []
