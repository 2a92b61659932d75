"""What each rule made of a rise. Rules change nothing, so they are asked again, and watched this time."""

from typing import NamedTuple

import numpy as np

from ctd_worker.detect.rises.alarm import Alarm
from ctd_worker.detect.rises.rise import Rise
from ctd_worker.detect.rises.trace import Trace, Weighing
from ctd_worker.detect.rules import RULES
from ctd_worker.report.explanation.findings import Finding, amount

MOST_RULES = 3
"""Of those that stayed quiet, the nearest to their limits are told."""
LEAST_SHARE = 0.3
"""A rule that counts less than this share of its limit is told only if none counts more."""
TELLING_SHARE = 0.25
"""The past is named as the cause only if it allows this share of the traffic."""


class Ruling(NamedTuple):
    rule: str
    alarm: Alarm | None
    weighing: Weighing | None
    """In the unit that came nearest to the limit."""
    notes: list[str]

    @property
    def fired(self) -> bool:
        return bool(self.alarm and self.alarm.level >= 1)

    @property
    def nearness(self) -> float:
        return _nearness(self.weighing) if self.weighing else 0.0


def ask_rules(rise: Rise) -> list[Ruling]:
    rulings = []
    for name, rule in RULES.items():
        rise.trace = trace = Trace()
        alarm = rule(rise, rise.policy)
        last = {each.unit: each for each in trace.weighings if each.counted}
        rulings.append(Ruling(name, alarm, max(last.values(), key=_nearness, default=None), trace.notes))
    return rulings


def findings_of(rulings: list[Ruling], rise: Rise, usual_margin: float) -> list[Finding]:
    """The rules that fired or, if none did, why the nearest did not."""
    if fired := [(each, each.alarm) for each in rulings if each.fired and each.alarm]:
        return [_fired(ruling, alarm) for ruling, alarm in fired]
    # A rule that weighed traffic above its limit and raised no alarm without a word has left it to another.
    weighed = [
        each for each in rulings if each.weighing and (each.notes or each.weighing.sure < each.weighing.limit)
    ]
    weighed.sort(key=lambda each: -each.nearness)
    near = [each for each in weighed if each.nearness >= LEAST_SHARE] or weighed[:1]
    findings = [
        _quiet(each, each.weighing, rise, usual_margin) for each in near[:MOST_RULES] if each.weighing
    ]
    unweighed = (each for each in rulings if each.notes and not each.weighing)
    return findings + [Finding(f"{each.rule} let it pass", " ".join(each.notes)) for each in unweighed]


def _nearness(weighing: Weighing) -> float:
    """A rise comes before as much traffic that is usual."""
    return (weighing.gain + weighing.counted / 10) / weighing.limit


def _fired(ruling: Ruling, alarm: Alarm) -> Finding:
    excess = alarm.excess
    measured, limit = amount(excess.measured, excess.unit), amount(excess.limit, excess.unit)
    text = f"{excess.traffic}: {measured}, over the limit of {limit}."
    return Finding(f"{ruling.rule} fired", " ".join([text, *ruling.notes]))


def _quiet(ruling: Ruling, weighing: Weighing, rise: Rise, usual_margin: float) -> Finding:
    unit, _, counted, gain, sure, limit = weighing
    text = f"It counts {amount(counted, unit)}, of which {amount(gain, unit)} is more than the past allows"
    if amount(sure, unit) != amount(gain, unit):
        text += f", or {amount(sure, unit)} less the sampling error"
    text += f". The limit on that is {amount(limit, unit)}, {_origin_of(weighing, rise)}."
    if sure >= limit:
        outcome = "let it pass"
    elif gain >= limit:
        outcome = "stayed quiet because of the sampling error"
    elif counted >= limit and counted - gain > TELLING_SHARE * counted:
        cause, sentence = _past_of(weighing, rise, usual_margin)
        outcome, text = f"stayed quiet because of {cause}", f"{text} {sentence}"
    else:
        outcome = "stayed under its limit"
    return Finding(f"{ruling.rule} {outcome}", " ".join([text, *ruling.notes]))


def _origin_of(weighing: Weighing, rise: Rise) -> str:
    if weighing.unit in ("sources", "connections_per_second"):
        return "by --min-sources"
    floor = rise.policy.floor.of("bits" if weighing.unit == "bits_per_second" else "packets")
    name = "the floor that is set for this host" if rise.policy.set_floor else "the floor"
    floors = round(weighing.limit / floor, 1)
    return f"which is {name}" if floors == 1 else f"which is {floors:g} times {name}"


def _past_of(weighing: Weighing, rise: Rise, usual_margin: float) -> tuple[str, str]:
    """Which part of the past allows most of the counted traffic."""
    if weighing.unit == "sources":
        return "the usual", "The host has had so many sources before."
    numbers = set(np.unique(rise.streams.inflow.kind.number[weighing.places]).tolist())
    kinds = [each for each in rise.kinds if each.kind.number in numbers]
    heaviest = max(kinds, key=lambda each: min(each.now.packets, each.allowed.packets))
    by_usual, by_tcp = heaviest.usual.packets * usual_margin, heaviest.vouched.packets
    if heaviest.has_no_past:
        return "the warm-up", "It began in the warm-up, and so is taken for usual."
    if by_tcp > heaviest.allowed.packets / 2:
        return "a known mix", "It comes with a rise in TCP on the same service, as HTTP/3 does."
    if not np.isclose(heaviest.allowed.packets - by_tcp, by_usual):
        return "the week", "As much has come with no alarm at this hour of another day, or from these peers."
    return "the usual", f"Up to {usual_margin:g} times the usual rate is no rise."
