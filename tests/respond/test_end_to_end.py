"""Constructed floods on four customers: through Kafka, the worker, `respond` and ExaBGP, to gobgpd."""

import json
import random
import time
from collections import defaultdict
from itertools import pairwise

from ctd_worker.config.kafka import KafkaSettings
from ctd_worker.kafka.actions.records import Deed
from ctd_worker.kafka.actions.topic import ActionTopic
from ctd_worker.respond.notices import seconds_of
from tests.support.bgp import ExaBgpHost
from tests.support.rig import NEVER_IDLE, QUICK_TAKEOVER, Rig

COMMUNITIES, EXTENDED_COMMUNITIES = 8, 16
SHOP, GAME, BANK, LATE = "203.0.113.10", "198.51.100.10", "192.0.2.10", "203.0.113.200"
ATTACKS = {SHOP: range(300, 440), GAME: range(300, 440), BANK: range(300, 440), LATE: range(350, 440)}
SECONDS = 830
CUSTOMERS = """prefix,name,policy
203.0.113.0/25,Shop,filtered
198.51.100.0/24,Game,cheap
192.0.2.0/24,Bank,scrubbed
"""
POLICIES = """
[policy.filtered]
[policy.cheap]
flowspec = false
blackhole_above = "50kpps"
blackhole_community = "64496:666"
[policy.scrubbed]
flowspec = false
divert_above = "50kpps"
divert_community = "64496:100"
"""


def samples(seconds, origin):
    """One packet in 1,000: four web servers, and 100,000 NTP replies a second to each."""
    rng = random.Random(seconds.start)

    def packet(second, **fields):
        return {"ts": origin + second + rng.random(), "packets": 1, "sampling_rate": 1000, **fields}

    for second in seconds:
        for server, attack in ATTACKS.items():
            for _ in range(rng.randint(2, 5)):
                client = {"src": f"198.19.0.{rng.randint(1, 250)}", "sport": rng.randint(32768, 60999)}
                size = rng.choice([52, 52, 600, 1500])
                yield packet(second, **client, dst=server, proto=6, dport=443, tcp_flags=16, bytes=size)
            for _ in range(100 if second in attack else 0):
                reflector = {"src": f"198.18.{rng.randint(0, 7)}.{rng.randint(1, 250)}", "sport": 123}
                yield packet(
                    second, **reflector, dst=server, proto=17, dport=rng.randint(1024, 65535), bytes=468
                )


def routes_of(router):
    """Each flowspec discard of NTP by its destination, and each other route with its community."""
    found = set()
    for name, attributes in router.table().items():
        if name.startswith("[destination: "):
            assert "[protocol: ==udp][source-port: ==123]" in name
            assert attributes[EXTENDED_COMMUNITIES]["value"][0]["rate"] == 0
            found.add(f"discard {name.split()[1].split(']')[0]}")
        else:
            [community] = attributes[COMMUNITIES]["communities"]
            found.add(f"{name} {community >> 16}:{community & 0xFFFF}")
    return found


def test_each_customer_gets_its_policys_routes_through_changes_a_release_and_crashes(
    kafka, ctd_worker, router, receiver, spawn, tmp_path
):
    rig, origin = Rig(kafka, ctd_worker), time.time() - SECONDS
    customers, config = tmp_path / "customers.csv", tmp_path / "ctd-worker.toml"
    customers.write_text(CUSTOMERS)
    settings = {
        "bootstrap_servers": kafka,
        "output_topic": rig.output,
        "group": rig.group,
        "customers": str(customers),
        "protect": ["203.0.113.0/24", "198.51.100.0/24", "192.0.2.0/24"],
        "hold": "1s",
        "blackhole_next_hop": "198.18.255.1",
        "divert_next_hop": "198.18.255.2",
        "webhook": receiver.url,
    }
    host = ExaBgpHost(spawn, tmp_path, router, settings, ready=False, tables=POLICIES)

    def start_worker():
        return rig.start("--config", config, "--from-beginning", *NEVER_IDLE, *QUICK_TAKEOVER)

    def play(seconds, until, what):
        rig.feed(sorted(samples(seconds, origin), key=lambda record: record["ts"]))
        # A live topic never falls silent. A trickle in each partition carries event time forward.
        trickle = [{"ts": origin + seconds.stop, "src": "198.19.0.1", "dst": "203.0.113.40"}] * 3
        worker.wait_for(lambda: rig.feed(trickle) or until(), what)

    def expect(*routes):
        host.wait_for(lambda: routes_of(router) == set(routes), f"just {routes}")

    worker = start_worker()
    host.wait_until_ready()
    play(range(340), lambda: len(routes_of(router)) >= 3, "three routes")
    expect(f"discard {SHOP}/32", f"{GAME}/32 64496:666", "192.0.2.0/24 64496:100")
    blackholed = {"victim": GAME, "customer": "Game"}
    host.wait_for(lambda: host.metrics().value("ctd_respond_blackholed", **blackholed), "the gauge")

    # Game's policy now filters and never blackholes, and there is a new customer. Nothing is restarted.
    first_copy = host.pid
    customers.write_text(CUSTOMERS + "203.0.113.128/25,Late,new\n")
    changed = POLICIES.replace('flowspec = false\nblackhole_above = "50kpps"', 'blackhole_above = "never"')
    host.configure(settings, tables=changed + '[policy.new]\nflowspec = false\nblackhole_above = "50kpps"')
    expect(f"discard {SHOP}/32", f"discard {GAME}/32", "192.0.2.0/24 64496:100")
    worker.wait_for_log("has new settings in force")
    play(range(340, 390), lambda: len(routes_of(router)) >= 4, "the new customer's route")
    lasting = (f"discard {GAME}/32", "192.0.2.0/24 64496:100", f"{LATE}/32 65535:666")
    expect(f"discard {SHOP}/32", *lasting)
    assert host.pid == first_copy

    assert ctd_worker("release", SHOP, "--for", "1h", "--why", "a sale", "--config", config).wait() == 0
    expect(*lasting)

    withdrawals = router.messages()["withdraw_prefix"]
    worker.kill()
    host.kill_respond()
    worker = start_worker()
    host.revive_respond()
    play(
        range(390, 470), lambda: max(seconds_of(each["time"]) for each in rig.events()) > origin + 400, "news"
    )
    assert host.metrics().value("ctd_respond_exabgp_replies_total", reply="error") == 0
    assert routes_of(router) == set(lasting)
    # To be sure, the new copy withdraws the released rule again. No other route is touched.
    assert router.messages()["withdraw_prefix"] == withdrawals + 1

    # The attacks end while `respond` is down, so the next copy must withdraw what it never announced.
    host.kill_respond()
    play(range(470, SECONDS), lambda: sum(each["event"] == "end" for each in rig.events()) == 4, "the ends")
    assert routes_of(router) == set(lasting)
    host.revive_respond()
    expect()

    events, incidents = rig.events(), defaultdict(list)
    for each in events:
        incidents[each["victim"], *each["customers"]].append(each)
    assert incidents.keys() == {(SHOP, "Shop"), (GAME, "Game"), (BANK, "Bank"), (LATE, "Late")}
    for start, *updates, end in incidents.values():
        assert [each["event"] for each in (start, *updates, end)] == [
            "start",
            *["update"] * len(updates),
            "end",
        ]
        assert all(
            0 < b - a <= 65 for a, b in pairwise(seconds_of(each["time"]) for each in (start, *updates))
        )
    wanted = {json.dumps(each) for each in events}
    host.wait_for(lambda: {json.dumps(post.json) for post in receiver.posts} == wanted, "every post")
    assert (host.process.stop(), worker.stop()) == (0, 0)

    record = defaultdict(list)
    for deed in ActionTopic(KafkaSettings(kafka, output_topic=rig.output)).history(0):
        if isinstance(deed, Deed) and deed.measure:
            record[deed.victim, deed.measure].append(deed.action)
    measures = [
        (SHOP, "discard"),
        (GAME, "blackhole"),
        (GAME, "discard"),
        (BANK, "divert"),
        (LATE, "blackhole"),
    ]
    assert record == {each: ["announce", "withdraw"] for each in measures}
