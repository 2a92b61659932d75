"""`release`, `ban` and the actions topic, with the installed commands on a real broker."""

import signal
import time

import pytest
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    AdminClient,
    ResourcePatternType,
    ResourceType,
)

from ctd_worker.cli.ban import ban
from ctd_worker.cli.release import release
from ctd_worker.config.kafka import KafkaSettings
from ctd_worker.errors import UserError
from ctd_worker.kafka.actions.records import Deed
from ctd_worker.kafka.actions.topic import ActionTopic
from tests.support.actions import a_deed
from tests.support.bgp import ExaBgpHost, Router
from tests.support.metrics import scrape
from tests.support.responding import DNS, NTP, PROTECT, SYN, VICTIM, event, outgoing, write_script
from tests.support.system import free_port
from tests.support.topics import create_topic, produce, topic_exists, unique_name

OTHER, BLOCK = "203.0.113.11", "203.0.113.0/24"
DAY = 86_400


@pytest.fixture
def actions(kafka, topic):
    return ActionTopic(KafkaSettings(kafka, output_topic=topic))


@pytest.fixture
def give(kafka, topic, actions):
    """Runs a command in this process, and returns the commands that are then in force."""

    def run(command, victim=VICTIM, **flags):
        unset = {name: each.default for name, each in command.__signature__.parameters.items()}
        usual = {"bootstrap_servers": kafka, "output_topic": topic, "victim": victim, "why": "because"}
        command(**unset | usual | flags)
        return actions.ledger(time.time()).in_force(time.time())

    return run


@pytest.mark.parametrize(
    ("command", "flags", "said"),
    [
        (release, {}, "give either --for"),
        (release, {"lasting": "1h", "false": True}, "give either --for"),
        (release, {"lasting": "soon"}, "--for: expected a duration"),
        (release, {"lasting": "9999d"}, "366d at most"),
        (release, {"lasting": "1h", "why": " "}, "--why needs some text"),
        (release, {"lasting": "1h", "victim": "203.0.113.9/24"}, "has host bits set"),
        (release, {"lasting": "1h", "protect": ["2001:db8::/32"]}, "outside --protect"),
        (release, {"lasting": "1h", "victim": "203.0.0.0/8"}, "very wide"),
        (release, {"lasting": "1h", "victim": "203.0.0.0/16", "protect": [BLOCK]}, "not wholly inside"),
        (release, {"false": True}, "has had no incident"),
        (release, {"undo": True}, "no such command is in force"),
        (ban, {"lasting": "1h", "protect": ["203.0.113.128/25"]}, "not inside --protect"),
        (ban, {"lasting": "1h", "ignore": [BLOCK]}, "inside --ignore"),
        (ban, {"lasting": "1h", "victim": BLOCK}, "a prefix is never blackholed"),
        (ban, {"lasting": "1h", "blackhole": False}, "no open incident with filters"),
        (ban, {"lasting": "1h", "output_topic": "no-such-topic"}, "no-such-topic does not exist"),
    ],
)
def test_a_command_that_makes_no_sense_says_why_and_writes_nothing(
    give, kafka, actions, command, flags, said
):
    with pytest.raises(UserError, match=said):
        give(command, **flags)
    assert not topic_exists(kafka, actions.name)


def test_a_later_command_replaces_an_earlier_one_and_each_can_be_undone(give, kafka, topic, capsys):
    story = [event(filters=[DNS]), event("update", pps=9e4), event("update", filters=[SYN]), event("end")]
    produce(kafka, topic, story)
    give(release, lasting="1d")
    [shorter] = give(release, lasting="1m", who="bob", why="a \x1b[2J sale")
    assert ((shorter.until - shorter.time).seconds, shorter.who) == (60, "bob")
    give(ban, lasting="1h")
    _, mark = give(release, false=True)
    assert (mark.event.filters, len(mark.event.attackers), mark.peak.packets_per_second) == ([SYN], 10, 2e5)
    assert give(release, undo=True) == [mark]
    assert give(release, undo=True) == []
    assert "\x1b" not in capsys.readouterr().out


def test_a_wide_prefix_is_released_if_it_is_a_carpet_or_is_protected(give, kafka, topic):
    produce(kafka, topic, [event("start", "203.0.112.0/23")])
    give(release, "203.0.112.0/23", lasting="1h", protect=[BLOCK])
    assert len(give(release, "10.0.0.0/8", lasting="1h", protect=["10.0.0.0/8"])) == 2


def test_a_ban_takes_the_filters_of_a_worker_that_is_behind_and_insists_only_if_told(give, kafka, topic):
    produce(kafka, topic, [event(at=time.time() - 3600)])
    [plain], [insisting] = give(ban, lasting="1h"), give(ban, lasting="1h", blackhole=True)
    assert (plain.filters, plain.insists, insisting.insists) == ([NTP], False, True)


def test_a_ban_takes_the_filters_of_a_carpet_or_of_an_outgoing_attack(give, kafka, topic):
    produce(kafka, topic, [event("start", "203.0.113.0/30"), event(**outgoing())])
    [inside] = give(ban, "203.0.113.1", lasting="1h", blackhole=False)
    _, sender = give(ban, lasting="1h")
    assert (inside.filters, sender.blackhole, sender.events[0].attackers) == ([NTP], False, [VICTIM])
    produce(kafka, topic, [event()])
    with pytest.raises(UserError, match="several open incidents"):
        give(release, false=True)
    assert give(release, false=True, incident="first")[-1].event.direction == "incoming"


def test_a_script_chat_and_a_dry_run_follow_commands_settings_and_other_responders(
    give, kafka, topic, actions, ctd_worker, receiver, tmp_path
):
    calls, config, port = tmp_path / "calls", tmp_path / "ctd.toml", free_port()
    calls.touch()
    (tmp_path / "customers.csv").write_text(f"{BLOCK},Acme\n")
    general = f'customers = "customers.csv"\nprotect = ["{BLOCK}"]\nblackhole_next_hop = "192.0.2.1"\n'
    config.write_text(general)
    place = ("--bootstrap-servers", kafka, "--output-topic", topic, "--config", config)
    script = write_script(tmp_path / "notify", f'echo "$4 $1" >> {calls}')
    produce(kafka, topic, [event()])
    serving = ("--exec", script, "--chat-webhook", receiver.url, "--from-beginning", "--metrics-port", port)
    hooks = ctd_worker("respond", *place, *serving, "--group", unique_name("hooks"))
    dry = ctd_worker("respond", *place, "--exabgp", "--dry-run", "--metrics-port", 0)

    def expect(count, call, command):
        hooks.wait_for(lambda: calls.read_text().splitlines()[count - 1 :] == [call], call)
        dry.wait_for(lambda: len(lines := dry.stdout.splitlines()) == count and command in lines[-1], command)

    expect(1, f"ban {VICTIM}", "announce flow")
    assert ctd_worker("release", VICTIM, "--for", "1h", "--why", "a sale", *place).wait() == 0
    expect(2, f"unban {VICTIM}", "withdraw flow")
    give(release, undo=True)
    expect(3, f"ban {VICTIM}", "announce flow")
    give(ban, OTHER, lasting="1h")
    expect(4, f"ban {OTHER}", f"announce route {OTHER}/32 next-hop 192.0.2.1")

    config.write_text(general + "ignore = oops\n")
    hooks.wait_for(lambda: scrape(port).value("ctd_respond_config_error"), "the error")
    config.write_text(general + f'ignore = ["{OTHER}"]\n')
    for process in (hooks, dry):
        process.send(signal.SIGHUP)
    expect(5, f"unban {OTHER}", f"withdraw route {OTHER}/32")

    actions.write([a_deed(measure="blackhole", responder="bgp")])
    hooks.wait_for(lambda: len(receiver.posts) == 2, "news of the blackhole")
    assert f"`{VICTIM}` of `Acme` is blackholed" in receiver.posts[1].json["text"]
    assert (hooks.stop(), dry.stop()) == (0, 0)
    deeds = [each for each in actions.history(0) if isinstance(each, Deed) and each.responder != "bgp"]
    assert [(deed.action, deed.victim, deed.cause) for deed in deeds] == [
        ("ban", VICTIM, "the incident is open"),
        ("unban", VICTIM, "an operator released the address"),
        ("ban", VICTIM, "the incident is open"),
        ("ban", OTHER, "an operator banned the address"),
        ("refusal", OTHER, "no ban: --protect or --ignore rules it out"),
        ("unban", OTHER, "--protect or --ignore rules it out"),
    ]

    # A restart tells nobody anything again.
    assert ctd_worker(*hooks.command[1:], "--until-end").wait() == 0
    assert (len(calls.read_text().splitlines()), len(receiver.posts)) == (5, 2)


def test_a_start_reads_back_to_its_open_incidents_and_no_further(kafka, ctd_worker, tmp_path):
    topic, now = create_topic(kafka, config={"retention.ms": "-1"}), time.time()

    def publish(days_ago, *events):
        produce(kafka, topic, events, timestamp_ms=int((now - days_ago * DAY) * 1000))

    def respond(*flags):
        place = ("--bootstrap-servers", kafka, "--output-topic", topic, "--group", topic, "--until-end")
        process = ctd_worker("respond", *place, "--protect", BLOCK, "--metrics-port", 0, *flags)
        assert process.wait() == 0
        return process

    script = ("--exec", write_script(tmp_path / "notify", f'echo "$4 $1" >> {tmp_path}/calls'))
    publish(300, b"not an event")
    publish(30, event("start", OTHER, at=now - 30 * DAY))
    respond(*script, "--from-beginning", "--max-age", "0")
    publish(10, event(at=now - 10 * DAY, began=now - 10 * DAY, pps=2e6))
    for days_ago in (5, 0):
        publish(days_ago, event("update", at=now - days_ago * DAY, began=now - 10 * DAY, pps=10))

    blackholing = ("--blackhole-above", "1Mpps", "--blackhole-next-hop", "192.0.2.1")
    bgp = respond("--exabgp", "--dry-run", "--max-age", "6d", *blackholing)
    assert f"announce route {VICTIM}/32" in bgp.stdout
    assert "not an event" not in bgp.log + respond(*script).log
    assert f"unban {OTHER}" in (tmp_path / "calls").read_text()


def test_a_network_with_no_flowspec_is_ready_and_quiet(kafka, topic, spawn, tmp_path):
    produce(kafka, topic, [event(pps=2e6), event("start", OTHER, filters=[NTP, SYN])])
    settings = {"bootstrap_servers": kafka, "output_topic": topic, "protect": [BLOCK], "flowspec": False}
    settings |= {"blackhole_above": "1Mpps", "blackhole_next_hop": "192.0.2.1"}
    router = Router(spawn, tmp_path, ["ipv4-unicast"])

    def without_flowspec(text):
        return text.replace("ipv4 flow;", "").replace("ipv6 flow;", "")

    host = ExaBgpHost(spawn, tmp_path, router, settings, without_flowspec)
    host.wait_for(lambda: list(router.table("ipv4-unicast")) == [f"{VICTIM}/32"], "the blackhole")
    metrics = host.metrics()
    assert (metrics.value("ctd_respond_missing_rules"), metrics.value("ctd_respond_refusals_total")) == (0, 0)
    assert metrics.value("ctd_respond_exabgp_replies_total", reply="error") == 0
    assert host.process.stop() == 0


def test_rules_against_a_local_host_reach_the_router_and_a_restart_finds_them(
    kafka, topic, router, spawn, tmp_path
):
    sprays = [outgoing(remote="0.0.0.0/0"), outgoing(host="2001:db8::10", remote="::/0"), outgoing()]
    produce(kafka, topic, [event(**each) for each in sprays])
    settings = {"bootstrap_servers": kafka, "output_topic": topic, "protect": PROTECT}
    host = ExaBgpHost(spawn, tmp_path, router, settings | {"filter_outgoing": True})
    packets = "[protocol: ==udp][destination-port: ==80]"
    rules = {
        f"[source: {VICTIM}/32]{packets}",
        f"[source: 2001:db8::10/128/0]{packets}",
        f"[destination: 198.18.0.0/16][source: {VICTIM}/32]{packets}",
    }
    host.wait_for(lambda: router.table().keys() == rules, "the rules")
    host.kill_respond()
    host.configure(settings)
    host.revive_respond()
    host.wait_for(lambda: not router.table(), "the leftovers to go")
    assert host.process.stop() == 0


@pytest.mark.parametrize("may_read", [False, True])
def test_acls_that_deny_the_topic_cost_a_warning_and_keep_commands_out(
    private_broker, ctd_worker, tmp_path, may_read
):
    topic, login = create_topic(private_broker.address), private_broker.login("worker")
    produce(private_broker.address, topic, [event()])
    ActionTopic(KafkaSettings(private_broker.address, output_topic=topic)).create()
    readable = [(ResourceType.TOPIC, topic), (ResourceType.GROUP, f"{topic}-respond")]
    exact = ResourcePatternType.PREFIXED if may_read else ResourcePatternType.LITERAL
    bindings = [
        AclBinding(kind, name, pattern, "User:worker", "*", AclOperation.READ, AclPermissionType.ALLOW)
        for (kind, name), pattern in zip(readable, (exact, ResourcePatternType.PREFIXED), strict=True)
    ]
    admin = AdminClient({"bootstrap.servers": private_broker.address})
    for created in admin.create_acls(bindings).values():
        created.result(30)
    place = [word for pair in login.items() for word in ("-X", "=".join(pair))]
    place += ["--output-topic", topic, "--group", topic]

    refused = ctd_worker("release", VICTIM, "--for", "1h", "--why", "a sale", *place)
    assert refused.wait() == 1
    assert "not authorized" in refused.log
    script = write_script(tmp_path / "notify", f'echo "$4" >> {tmp_path}/calls')
    process = ctd_worker("respond", *place, "--exec", script, "--from-beginning", "--until-end")
    assert process.wait() == 0
    assert (tmp_path / "calls").read_text() == "ban\n"
    assert "warning what is done goes unrecorded for now: not authorized" in process.log
    assert " error " not in process.log
