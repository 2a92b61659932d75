"""From events on a real topic, through ExaBGP, to the tables of gobgpd."""

from tests.support.bgp import ExaBgpHost, Router
from tests.support.responding import DNS, NTP, PROTECT, SYN, a_filter, event
from tests.support.topics import produce

COMMUNITIES, EXTENDED_COMMUNITIES = 8, 16
V4, V6 = "[destination: 203.0.113.10/32]", "[destination: 2001:db8::10/128/0]"
OWN_RULE = "flow { route own { match { destination 203.0.113.99/32; } then { discard; } } }\n    api {"


def test_every_kind_of_route_reaches_the_router_and_no_crash_strands_one(
    kafka, topic, router, spawn, tmp_path
):
    settings = {
        "bootstrap_servers": kafka,
        "output_topic": topic,
        "protect": PROTECT,
        "rate_limit": "8Mbps",
        "blackhole_above": "1Mpps",
        "blackhole_next_hop": ["192.0.2.1", "100::1"],
    }
    host = ExaBgpHost(spawn, tmp_path, router, settings, lambda text: text.replace("api {", OWN_RULE))
    filters = [DNS, SYN, a_filter(protocol=17, fragment=True), a_filter(protocol=99, fragment=False)]
    senders = a_filter(sources=["198.51.100.0/24", "2001:db8:bad::/48"])
    victims = ("203.0.113.10", "2001:db8::10")
    produce(kafka, topic, [event("start", each, filters=[*filters, senders], pps=2e6) for each in victims])
    produce(kafka, topic, [event("start", "203.0.113.64/26", filters=[NTP])])

    rates = {
        f"{V4}[source: 198.51.100.0/24]": 0,
        f"{V6}[source: 2001:db8:bad::/48/0]": 0,
    }
    for destination in (V4, V6):
        rates |= {
            f"{destination}[protocol: ==udp][source-port: ==53][packet-length: >=1000&<=1500]": 0,
            f"{destination}[protocol: ==tcp][destination-port: ==443][tcp-flags: =S&!A]": 1_000_000,
            f"{destination}[protocol: ==udp][fragment: is-fragment]": 0,
            f"{destination}[protocol: ==99][fragment: !is-fragment]": 0,
        }
    lasting = {
        "[destination: 203.0.113.99/32]",
        "[destination: 203.0.113.64/26][protocol: ==udp][source-port: ==123]",
    }
    blackholes = {"203.0.113.10/32", "2001:db8::10/128"}
    host.wait_for(lambda: len(router.table()) == len(rates) + 4, "the routes")
    table = router.table()
    assert table.keys() == rates.keys() | lasting | blackholes
    assert {name: table[name][EXTENDED_COMMUNITIES]["value"][0]["rate"] for name in rates} == rates
    produce(kafka, topic, [event("update", filters=[*filters, senders], dropped_share=0.25)])
    dropped = {"name": "ctd_respond_dropped_ratio", "victim": "203.0.113.10"}
    host.wait_for(lambda: host.metrics().value(**dropped) == 0.25, "the share that is dropped")
    assert all(table[name][COMMUNITIES]["communities"] == [65535 << 16 | 666] for name in blackholes)

    # With these settings the topic no longer explains the routes, so only ExaBGP's own list shows them.
    host.kill_respond()
    host.configure({"bootstrap_servers": kafka, "output_topic": topic, "protect": ["203.0.113.64/26"]})
    host.revive_respond()
    host.wait_for(lambda: router.table().keys() == lasting, "the leftovers to go")
    assert router.messages()["withdraw_prefix"] == len(rates) + len(blackholes)
    metrics = host.metrics()
    assert metrics.value("ctd_respond_rules") == 1
    assert metrics.value("ctd_respond_missing_rules") == 0
    assert metrics.value("ctd_respond_exabgp_replies_total", reply="error") == 0
    assert host.process.stop() == 0


def test_rules_count_only_while_the_session_is_up_and_follow_the_attacks_meanwhile(
    kafka, topic, router, spawn, tmp_path
):
    produce(kafka, topic, [event()])
    settings = {"bootstrap_servers": kafka, "output_topic": topic, "protect": PROTECT, "hold": 0}
    host = ExaBgpHost(spawn, tmp_path, router, settings)

    def state():
        metrics = host.metrics()
        up = metrics.value("ctd_respond_neighbor_up", neighbor="127.0.0.1")
        return up, metrics.value("ctd_respond_rules"), metrics.value("ctd_respond_missing_rules")

    host.wait_for(lambda: state() == (1, 1, 0) and router.table(), "the rule")
    router.set_session(up=False)
    host.wait_until_unready("no BGP session")
    assert state() == (0, 0, 1)
    assert "the BGP session with 127.0.0.1 is down" in host.process.log

    produce(kafka, topic, [event("end"), event("start", "2001:db8::10", filters=[NTP, DNS])])
    host.wait_for(lambda: state() == (0, 0, 2), "the new attack")
    router.set_session(up=True)
    host.wait_until_ready()
    host.wait_for(lambda: [name.startswith(V6) for name in router.table()] == [True, True], "the new rules")
    assert state() == (1, 2, 0)
    assert host.process.stop() == 0


def test_a_rule_of_a_family_that_the_router_refuses_is_missing(kafka, topic, spawn, tmp_path):
    produce(kafka, topic, [event(), event("start", "2001:db8::10", filters=[NTP, DNS])])
    settings = {"bootstrap_servers": kafka, "output_topic": topic, "protect": PROTECT}
    host = ExaBgpHost(spawn, tmp_path, Router(spawn, tmp_path, ["ipv4-flowspec"]), settings)
    metrics = host.metrics()
    assert (metrics.value("ctd_respond_rules"), metrics.value("ctd_respond_missing_rules")) == (1, 2)
    assert host.process.stop() == 0


def test_a_dry_run_under_exabgp_announces_nothing(kafka, topic, router, spawn, tmp_path):
    produce(kafka, topic, [event()])
    settings = {"bootstrap_servers": kafka, "output_topic": topic, "protect": PROTECT, "dry_run": True}
    host = ExaBgpHost(spawn, tmp_path, router, settings)
    try:
        host.process.wait_for_log("dry run: announce flow route", timeout=10)
        assert "flow added" not in host.process.stdout
        assert not router.table()
    finally:
        host.process.stop()
