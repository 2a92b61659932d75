import json

from ctd_worker.health import STALL_SECONDS, Health
from ctd_worker.logs import Throttle, log, start_logging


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
