"""What operators' commands do to routes and to a script's bans, and what is recorded."""

import random

import pytest
from msgspec.structs import replace

from ctd_worker.respond.conditions import reroutings_in
from ctd_worker.respond.hooks.chat import chat_text, summary_text
from ctd_worker.respond.hooks.hook import Delivery, HookError
from ctd_worker.respond.updates import scope_of
from tests.support.actions import a_ban, a_deed, a_false_alarm, a_release, an_undo
from tests.support.outbox_run import MAX_AGE, Run
from tests.support.responding import DNS, SYN, VICTIM, conditions_of, notice, outgoing
from tests.support.speaking import Speaking, config_of

BLOCK, NEIGHBOR = "203.0.113.0/24", "203.0.113.11"
RULE, BLACKHOLE = f"discard UDP from port 123 to {VICTIM}", f"blackhole {VICTIM}"
BAN, UNBAN = ("ban", VICTIM, "incoming"), ("unban", VICTIM, "incoming")
restarting = pytest.mark.parametrize("restarts", [False, True])


@restarting
@pytest.mark.parametrize("attack_goes_on", [True, False])
def test_a_release_takes_routes_away_and_only_an_attack_that_goes_on_gets_them_back(restarts, attack_goes_on):
    settings = 'blackhole_above = "1kpps"'
    run = Speaking(settings)
    assert run.read(notice()) == [BLACKHOLE, RULE]
    assert run.command(a_release(until=100, at=0)) == []
    assert run.read(notice("update" if attack_goes_on else "end", at=60)) == []
    run = Speaking(settings, after=run) if restarts else run
    assert (run.wait(39), run.wait(1)) == ([], [BLACKHOLE, RULE] * attack_goes_on)


def test_a_release_can_be_undone_even_by_an_operator_whose_clock_is_fast():
    run, release = Speaking(), a_release(BLOCK, until=100)
    run.read(notice())
    assert run.command(release) == []
    run.ledger.take(an_undo(release), written=50)
    assert run.command(a_release(NEIGHBOR, until=100)) == [RULE]


def test_a_released_host_is_cut_out_of_a_carpets_rules_and_the_cap_spares_the_widest():
    for settings, addresses in ("", 255), ("max_rules = 2", 192):
        run = Speaking(settings)
        run.read(notice("start", BLOCK))
        run.command(a_release(until=100))
        covered = [str(host) for route in run.announced for host in route.local]
        assert (len(covered), VICTIM in covered) == (addresses, False)
        assert all(f"destination {route.local};" in route.match for route in run.announced)


@pytest.mark.parametrize(
    ("victim", "released", "stays"),
    [(VICTIM, VICTIM, False), (VICTIM, NEIGHBOR, True), (BLOCK, VICTIM, True), (BLOCK, BLOCK, False)],
)
def test_a_diversion_goes_only_when_all_of_its_victim_is_released(victim, released, stays):
    run = Speaking('flowspec = false\ndivert_above = "1pps"')
    run.read(notice("start", victim))
    assert run.command(a_release(released, until=100)) == [f"divert {BLOCK}"] * stays


@restarting
def test_a_false_alarm_frees_its_incident_but_no_larger_or_later_one(restarts):
    run, wrong = Speaking(), notice(at=20, id="wrong", began=15)
    run.read(notice(filters=[DNS], began=0), notice("end", at=10, began=0), wrong)
    assert run.command(a_false_alarm(event=wrong.event)) == []
    run = Speaking(after=run) if restarts else run
    assert run.read(notice("update", at=30, id="wrong", pps=24_000)) == []
    assert run.read(notice("update", at=40, id="wrong", pps=26_000)) == [RULE]
    run = Speaking(after=Speaking())
    run.command(a_false_alarm(event=wrong.event))
    assert run.read(notice(at=50, id="later", began=45)) == [RULE]


def test_the_end_of_a_false_alarm_brings_no_held_route_back_whatever_its_summary_says():
    run, wrong = Speaking(), notice()
    run.read(wrong)
    run.command(a_false_alarm(event=wrong.event))
    assert run.read(notice("end", at=10)) == []


def test_a_false_alarm_cuts_its_host_out_of_the_ban_of_a_carpet():
    run, carpet = Speaking(), notice("start", BLOCK).event
    run.command(a_ban(BLOCK, until=500, blackhole=False, events=(carpet,)))
    run.command(a_false_alarm(event=carpet))
    covered = [str(host) for route in run.announced for host in route.local]
    assert (len(covered), VICTIM in covered) == (255, False)


@pytest.mark.parametrize(
    ("general", "policy", "insists", "routes"),
    [
        ("", 'blackhole_above = "never"', False, [RULE]),
        ("", 'blackhole_above = "never"', True, [BLACKHOLE]),
        ('blackhole_above = "never"', "", False, [BLACKHOLE]),
    ],
)
def test_a_policys_never_gives_way_only_to_a_ban_that_insists(general, policy, insists, routes):
    run = Speaking(f"{general}\n[policy.gold]\n{policy}", f"{BLOCK},Acme,gold")
    assert run.command(a_ban(until=500, insists=insists, events=(notice().event,))) == routes


def test_of_a_ban_and_a_release_that_are_given_at_once_the_release_counts():
    run, ban = Speaking(), a_ban(until=500)
    run.command(ban)
    assert run.command(replace(a_release(until=500), number=ban.number)) == []


@restarting
def test_a_ban_needs_no_incident_and_expires(restarts):
    run = Speaking()
    assert run.command(a_ban(until=5000)) == [BLACKHOLE]
    run = Speaking(after=run) if restarts else run
    assert (run.wait(4998), run.wait(1)) == ([BLACKHOLE], [])


def test_commands_are_obeyed_while_the_events_cannot_be_read():
    run = Speaking()
    run.read(notice(), notice("start", NEIGHBOR, filters=[DNS]))
    run.command(a_ban(until=100))
    run.caught_up = False
    assert run.command(a_release(NEIGHBOR, until=500)) == [BLACKHOLE, RULE]
    assert run.wait(100) == [RULE]


def test_the_later_of_a_ban_and_a_release_counts():
    run, release = Speaking(), a_release(until=500)
    run.read(notice())
    run.command(release)
    assert run.command(a_ban(until=500)) == [BLACKHOLE]
    assert run.command(a_release(BLOCK, until=100)) == []
    assert run.wait(100) == [BLACKHOLE]


@pytest.mark.parametrize(
    ("settings", "victim"),
    [("", "198.51.100.1"), (f'ignore = ["{VICTIM}"]', VICTIM), ("", BLOCK), ("", "0.0.0.0/0")],
)
def test_a_ban_that_got_past_the_command_still_obeys_the_limits(settings, victim):
    run = Speaking(settings)
    assert run.command(a_ban(victim, until=500)) == []
    assert [deed.action for deed in run.deeds] == ["refusal"]


def test_a_ban_by_filters_takes_even_unsafe_ones_and_only_for_its_own_host():
    events = (notice("start", BLOCK, filters=[SYN]).event, notice(**outgoing()).event)
    ban = a_ban(until=500, blackhole=False, events=events)
    assert Speaking().command(ban) == [
        f"discard TCP to port 443 with SYN without ACK to {VICTIM}",
        f"discard UDP to port 80 from {VICTIM} to 198.18.0.0/16",
    ]
    assert Speaking("flowspec = false").command(ban) == []


def test_a_release_of_the_local_host_takes_its_outgoing_rule():
    run = Speaking("filter_outgoing = true")
    assert run.read(notice(**outgoing())) == run.command(a_release("198.18.0.0/16", until=99)) != []
    assert run.command(a_release(until=99)) == []


def test_each_change_is_recorded_once_with_its_cause_and_also_over_restarts():
    run = Speaking()
    run.read(notice(filters=[DNS, SYN]), *(notice("update", at=at, filters=[DNS, SYN]) for at in (10, 20)))
    run = Speaking(after=run)
    run.command(a_release(until=50))
    run.wait(30)
    run.read(notice("end", at=60))
    assert [deed.until.timestamp() for deed in run.ledger.standing(60)] == [300]
    run.now = 400
    run = Speaking(after=run)
    assert [(deed.action, deed.incident, deed.cause) for deed in run.deeds if not deed.restated] == [
        ("refusal", "first", "not every rule: a filter is not safe, and there is no --rate-limit"),
        ("announce", "first", "the filter is safe"),
        ("refusal", "first", "a rule is left out: an operator released the address"),
        ("withdraw", "first", "an operator released the address"),
        ("announce", "first", "the filter is safe"),
        ("withdraw", "first", "the incident ended"),
    ]


def test_a_route_that_stands_for_days_stays_on_the_record():
    run = Speaking()
    run.command(a_ban(until=1e6, at=0))
    for _ in range(72):
        run.wait(3600)
    assert [deed.route for deed in run.ledger.standing(run.now)] == [BLACKHOLE]
    assert sum(not deed.restated for deed in run.deeds) == 1


def script(run=None, **chosen):
    """A new life, which remembers the calls of the last."""
    later = Run(bans=True, after=run, now=run.now if run else 0, **chosen)
    later.calls += run.calls if run else []
    return later


@restarting
@pytest.mark.parametrize("attack_goes_on", [True, False])
def test_a_release_unbans_and_its_end_bans_again(restarts, attack_goes_on):
    run = script()
    run.publish("start")
    run.command(a_release(until=100))
    run.publish("update", "update" if attack_goes_on else "end")
    assert run.calls == [BAN, UNBAN]
    run.now = 100
    run = script(run) if restarts else run
    run.wait(2)
    assert run.calls == [BAN, UNBAN, *[BAN] * attack_goes_on]


def test_a_release_that_was_given_while_respond_was_down_unbans():
    run = script()
    run.publish("start", victim=BLOCK)
    run.ledger.take(a_release(until=100), run.now)
    run = script(run)
    run.wait(2)
    assert run.calls == [("ban", BLOCK, "incoming"), ("unban", BLOCK, "incoming")]


def test_a_release_calls_off_a_ban_that_fails_and_unbans_in_case_it_half_worked():
    run = script()
    run.trouble = lambda delivery: None if delivery.closes else HookError("killed")
    run.publish("start")
    run.command(a_release(until=100))
    run.trouble = lambda _: None
    run.wait(60)
    assert run.calls == [UNBAN]


@restarting
@pytest.mark.parametrize("undone", [True, False])
def test_an_operators_ban_outlasts_an_incident_and_max_age(restarts, undone):
    run, ban = script(), a_ban(until=MAX_AGE + 500, at=0)
    run.command(ban)
    run.publish("start", "end")
    run = script(run) if restarts else run
    run.wait(1)
    run.now = MAX_AGE + 400
    run.wait(1)
    assert set(run.calls) == {BAN}
    run.ledger.take(an_undo(ban), run.now) if undone else setattr(run, "now", MAX_AGE + 500)
    run = script(run) if restarts else run
    run.command(a_release(NEIGHBOR, until=1))
    assert (run.calls[2:], run.progress.open_incidents) == ([UNBAN], frozenset())


@pytest.mark.parametrize(
    ("policy", "fields", "is_run"),
    [
        ('exec_above = "20Gbps"', {}, True),
        ('exec_above = "20Gbps"', {"blackhole": False, "events": (notice().event,)}, False),
        ("", {"blackhole": False, "events": (notice().event,)}, True),
        ('exec_above = "never"', {}, False),
        ('exec_above = "never"', {"insists": True}, True),
        ("", {"victim": BLOCK}, False),
    ],
)
def test_a_script_is_not_run_for_a_ban_that_asks_for_less_or_is_damaged(policy, fields, is_run):
    run = script()
    run.conditions.scope = scope_of(config_of(f"[policy.gold]\n{policy}", f"{BLOCK},Acme,gold"))
    run.command(a_ban(until=500, **fields))
    assert run.calls == [BAN] * is_run


@pytest.mark.parametrize("is_still_due", [True, False])
@pytest.mark.parametrize("call", ["ban by command", "ban after a release", "unban for a release"])
def test_a_call_during_which_respond_is_killed_is_made_good(call, is_still_due):
    run, ban, release = script(), a_ban(until=500), a_release(until=500)
    if call != "ban by command":
        run.publish("start")
    if call == "ban after a release":
        run.command(release)
        run.publish("update")
    run.trouble = lambda _: "hang"
    run.command({"ban by command": ban, "ban after a release": an_undo(release)}.get(call, release))
    saved = run.progress
    if call == "unban for a release":
        run.ledger.take(an_undo(release), run.now)
    if not is_still_due:
        run.ledger.take(an_undo(ban), run.now)
        run.topic += [notice("end", at=run.now, offset=len(run.topic))] * (call != "ban by command")
    run = Run(bans=True, after=run, saved=saved, now=run.now + 1)
    run.wait(2)
    assert run.calls == [BAN if is_still_due else UNBAN]
    assert len(run.progress.open_incidents) == is_still_due


def test_the_end_of_an_operators_ban_does_not_lift_that_of_an_open_incident():
    run = script()
    run.publish("start")
    run.command(a_ban(until=10))
    run.wait(20)
    assert UNBAN not in run.calls
    run.publish("end")
    assert run.calls[-1] == UNBAN


def test_an_operators_ban_is_not_forgotten_while_the_commands_cannot_be_read():
    run = script()
    run.command(a_ban(until=100))
    blind = Run(bans=True, saved=run.progress, now=200)
    blind.conditions.is_known = False
    blind.wait(2)
    assert blind.progress == run.progress
    blind.ledger = run.ledger
    blind.command(a_release(NEIGHBOR, until=1))
    assert blind.calls == [UNBAN]


@restarting
def test_a_script_has_a_threshold_of_its_own(restarts):
    run, calls = script(exec_above=(("pps", 1e6),)), []
    for kind, pps in ("start", 5e5), ("update", 2e6), ("update", 10), ("end", 10):
        calls.append(len(run.publish(kind, pps=pps)))
        run = script(run, exec_above=(("pps", 1e6),)) if restarts else run
    run.publish("start", "end", id="small", pps=10)
    assert (calls, run.calls) == ([0, 1, 0, 1], [BAN, UNBAN])


def test_bans_follow_new_settings_at_once():
    run = script()
    run.publish("start")
    for chosen in ({"ignore": [VICTIM]}, {}, {"exec_above": ()}):
        run.conditions.scope = conditions_of(max_age=MAX_AGE, **chosen).scope
        run.wait(2)
    assert run.calls == [BAN, UNBAN, BAN, UNBAN]


@pytest.mark.parametrize("seed", range(20))
def test_whatever_happens_the_script_is_left_with_the_ban_that_is_due(seed):
    rng, run, incident, commands = random.Random(seed), script(), None, []
    for step in range(25):
        move = rng.choice(["event", "event", "end", "release", "ban", "undo", "restart", "trouble", "wait"])
        if move == "event":
            run.publish("update" if incident else "start", id=(incident := incident or f"i{step}"), wait=0.25)
        elif move == "end" and incident:
            run.publish("end", id=incident, wait=0.25)
            incident = None
        elif move in ("release", "ban"):
            commands.append((a_release if move == "release" else a_ban)(until=run.now + rng.choice([5, 500])))
            run.command(commands[-1])
        elif move == "undo" and commands:
            run.command(an_undo(rng.choice(commands)))
        elif move == "restart":
            run = script(run)
        elif move == "trouble":
            run.trouble = lambda _: HookError("exit status 1") if rng.random() < 0.5 else None
        run.wait(rng.choice([0.25, 0.5, 4]))
    run.trouble = lambda _: None
    run.wait(70)
    kinds = [type(command).__name__ for command in run.ledger.in_force(run.now)]
    is_due = kinds[-1] == "Ban" if kinds else bool(incident)
    assert [UNBAN, *run.calls][-1] == (BAN if is_due else UNBAN)


def send(run, kind, remote):
    fields = outgoing(kind, remote=remote)
    run.publish(fields.pop("kind"), **fields)


def test_a_host_that_attacks_others_is_unbanned_after_its_last_attack():
    run, ban, unban = script(protect=[BLOCK]), ("ban", VICTIM, "outgoing"), ("unban", VICTIM, "outgoing")
    for kind, remote in ("start", "0.0.0.0/0"), ("start", "198.18.0.1"), ("end", "198.18.0.1"):
        send(run, kind, remote)
    assert run.calls == [ban, ban]
    # Most scripts take no notice of the direction, so the other one's unban is followed by a ban.
    run.publish("start", "end")
    send(run, "end", "0.0.0.0/0")
    assert run.calls[2:] == [BAN, UNBAN, ban, unban]


def test_chat_names_the_customer_as_text():
    name = "R&D `x` <!channel> @all &lt;\n[a](b)"
    text = chat_text(Delivery(notice(customers=[name, *"ABCDEF"])))
    shown = "R&D 'x' &lt;!channel&gt; @\N{WORD JOINER}all &amp;lt;\\n[a](b)"
    assert f"on `{VICTIM}` of `{shown}`, `A`, `B`, `C`, `D` and 2 more, with" in text


def test_chat_says_who_attacks_whom():
    start = Delivery(notice(**outgoing(customers=["Acme"])))
    assert chat_text(start).startswith("Outgoing attack at")
    assert f" from `{VICTIM}` of `Acme` to `198.18.0.0/16`, with" in chat_text(start)
    assert f"`{VICTIM}` sends 100 Mbit/s" in chat_text(Delivery(notice(**outgoing(doubtful=True))))
    assert "Outgoing attacks: 1" in summary_text([start, Delivery(notice())])


def test_a_victim_is_blackholed_while_any_responder_says_so():
    gone, there = (
        a_deed(action, measure="blackhole", at=at) for action, at in (("withdraw", 9), ("announce", 5))
    )
    deeds = [a_deed(), gone, there, a_deed("announce", NEIGHBOR, measure="divert", at=6)]
    told = [Delivery(each) for each in reroutings_in(deeds).values()]
    assert [chat_text(each).split("UTC: ")[1] for each in told] == [
        f"`{VICTIM}` is blackholed, and so is off the network.",
        f"traffic to `{NEIGHBOR}` is diverted to the scrubber.",
    ]
    assert summary_text(told).splitlines()[1:3] == ["Now blackholed: 1", f"• `{VICTIM}`"]
    assert [chat_text(Delivery(each))[:6] for each in reroutings_in([gone]).values()] == ["Lifted"]
