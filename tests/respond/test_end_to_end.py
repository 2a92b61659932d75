"""A constructed flood, through Kafka, the worker, `respond` and ExaBGP, to the table of gobgpd."""

import random
import time

from tests.support.bgp import ExaBgpHost
from tests.support.responding import PROTECT, VICTIM
from tests.support.rig import NEVER_IDLE, Rig

EXTENDED_COMMUNITIES = 16
ATTACK = range(300, 360)
SECONDS = 750


def samples(seconds, origin):
    """One packet in 1,000: a few web servers, and 1 Gbit/s of NTP replies to one of them."""
    rng = random.Random(seconds.start)

    def packet(second, **fields):
        return {"ts": origin + second + rng.random(), "packets": 1, "sampling_rate": 1000, **fields}

    for second in seconds:
        for server in (VICTIM, "203.0.113.20", "203.0.113.30"):
            for _ in range(rng.randint(3, 7)):
                client = {"src": f"198.51.100.{rng.randint(1, 250)}", "sport": rng.randint(32768, 60999)}
                size = rng.choice([52, 52, 600, 1500])
                yield packet(second, **client, dst=server, proto=6, dport=443, tcp_flags=16, bytes=size)
        for _ in range(270 if second in ATTACK else 0):
            reflector = {"src": f"198.18.{rng.randint(0, 7)}.{rng.randint(1, 250)}", "sport": 123}
            yield packet(second, **reflector, dst=VICTIM, proto=17, dport=rng.randint(1024, 65535), bytes=468)


def test_a_flood_is_discarded_through_a_crash_and_released_after_it(
    kafka, ctd_worker, router, spawn, tmp_path
):
    rig, origin = Rig(kafka, ctd_worker), time.time() - SECONDS
    worker = rig.start("--from-beginning", *NEVER_IDLE)
    settings = {"bootstrap_servers": kafka, "output_topic": rig.output, "protect": PROTECT, "hold": "1s"}
    host = ExaBgpHost(spawn, tmp_path, router, settings)

    def play(seconds, until, what):
        rig.feed(sorted(samples(seconds, origin), key=lambda record: record["ts"]))
        # A live topic never falls silent. A trickle in each partition carries event time forward.
        trickle = [{"ts": origin + seconds.stop, "src": "198.51.100.1", "dst": "203.0.113.40"}] * 3
        return worker.wait_for(lambda: rig.feed(trickle) or until(), what)

    rules = play(range(ATTACK.stop), router.table, "a rule")
    for name, attributes in rules.items():
        assert name.startswith(f"[destination: {VICTIM}/32][protocol: ==udp]")
        assert attributes[EXTENDED_COMMUNITIES]["value"][0]["rate"] == 0
    assert any("[source-port: ==123]" in name for name in rules)

    host.kill_respond()
    host.revive_respond()
    host.wait_for(lambda: host.metrics().value("ctd_respond_exabgp_replies_total") > len(rules), "an audit")
    assert router.table().keys() == rules.keys()
    assert "withdraw_prefix" not in router.messages()

    # The attack ends while `respond` is down, so the next copy must withdraw what it never announced.
    host.kill_respond()
    play(range(ATTACK.stop, SECONDS), lambda: any(each["event"] == "end" for each in rig.events()), "the end")
    assert router.table().keys() == rules.keys()
    host.revive_respond()
    host.wait_for(lambda: not router.table(), "the withdrawal")
    assert (host.process.stop(), worker.stop()) == (0, 0)
