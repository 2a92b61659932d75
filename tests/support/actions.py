"""Records of the actions topic, made to order. Times are epoch seconds."""

import itertools
import time

from ctd_worker.kafka.actions.records import Ban, Deed, FalseAlarm, Release, Undo, moment_at
from tests.support.sample_events import start_event

VICTIM = "203.0.113.10"
_numbers = itertools.count(1)


def _signed(victim, at):
    number = next(_numbers)
    when = moment_at(time.time() if at is None else at)
    return {"id": f"command-{number}", "number": number, "time": when, "victim": victim}


def a_release(victim=VICTIM, *, until, at=None, who="alice", why="a game launch"):
    return Release(**_signed(victim, at), who=who, why=why, until=moment_at(until))


def a_ban(victim=VICTIM, *, until, at=None, who="alice", why="the uplink is full", **fields):
    return Ban(**_signed(victim, at), who=who, why=why, until=moment_at(until), **fields)


def a_false_alarm(victim=VICTIM, *, event=None, at=None, who="alice", why="a backup"):
    event = event or start_event(victim)
    return FalseAlarm(**_signed(victim, at), who=who, why=why, event=event, peak=event.traffic)


def an_undo(command, *, at=None):
    return Undo(**_signed(command.victim, at), who="bob", why="", cancels=(command.id,))


def a_deed(action="announce", victim=VICTIM, *, at=None, **fields):
    usual = {
        "responder": "ctd-worker",
        "incident": "first",
        "cause": "the filter is safe",
        "measure": "exec" if action in ("ban", "unban") else "discard",
        "route": f"discard UDP from port 123 to {victim}",
        "match": f"destination {victim}; protocol udp; source-port =123;",
    }
    when = moment_at(time.time() if at is None else at)
    return Deed(action=action, victim=victim, time=when, **usual | fields)
