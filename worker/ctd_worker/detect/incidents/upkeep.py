"""Keeping an incident's filters true to the attack as it changes."""

from collections.abc import Sequence
from typing import Literal

from ctd_worker.detect.baselines.usual_rates import UsualMix
from ctd_worker.detect.events import Filter
from ctd_worker.detect.incidents.filters import MOST_FILTERS, FilterMaker
from ctd_worker.detect.incidents.packets import PacketGroups
from ctd_worker.detect.incidents.sighting import Sighting
from ctd_worker.detect.policy import DEFAULT_FLOOR
from ctd_worker.detect.routers import keys_of, lacks
from ctd_worker.detect.settings import DetectorSettings

MOST_PASSING = 0.1
"""Filters are made anew for an update if they let more than this share of the attack pass."""
WORTH_A_CHANGE = 0.2
"""Filters that are not safe give way to new ones that can safely drop this share of the attack more."""
ESCAPING_SHARE = 0.25
"""An update is due at once if this share of the attack passes the filters, or a default floor of packets."""
ESCAPING_SAMPLES = 30.0
"""What passes must hold this many sampled packets, so that the new filters can describe it."""
PAUSED_FILTER_SECONDS = 150.0
"""A filter that matches nothing is kept this long, as its part of the attack may come in pulses."""

Scope = Literal["remake", "add", "rate"]
"""How far filters may change: all may be made anew, the safe ones stay as they are, or all do."""


def escapes(sighting: Sighting, filters: Sequence[Filter]) -> bool:
    """Whether so much of the attack passes the filters that it has changed, or another has joined it."""
    attackers = sighting.attackers
    passing = attackers.packets * PacketGroups.of_streams(attackers).unmatched(filters)
    enough = min(ESCAPING_SHARE * attackers.packets.sum(), DEFAULT_FLOOR.packets * sighting.seconds)
    return bool(passing.sum() >= enough and (passing / attackers.sampling).sum() >= ESCAPING_SAMPLES)


def renew_filters(
    standing: Sequence[tuple[Filter, int]],
    sighting: Sighting,
    usual: UsualMix | None,
    needs: UsualMix,
    settings: DetectorSettings,
    *,
    forged: bool,
    scope: Scope,
) -> list[tuple[Filter, int]]:
    """The `standing` filters rated anew, or new ones if they fall short. Each has its latest match's step."""
    is_ipv6 = not sighting.victim.is_ipv4
    lacking = lacks(settings, is_ipv6)
    maker, current, paused = FilterMaker(sighting, usual, needs, lacking, forged=forged), [], []
    taken_back = []
    for rule, matched_step in standing:
        if keys_of(rule, is_ipv6) & lacking:
            continue  # It was made before the setting changed.
        if (rated := maker.rate(rule)).attack_share:
            current.append(rated)
            if (rule.safe or rule.safe_if_attack) and not rated.safe:
                taken_back.append(rated)
        elif sighting.step - matched_step < settings.steps_in(PAUSED_FILTER_SECONDS):
            paused.append((rated, matched_step))
    falls_short = maker.passing(current).sum() > MOST_PASSING * sighting.attackers.packets.sum()
    kept = [rule for rule in current if rule.safe and scope == "add"]
    if scope != "rate" and (falls_short or escapes(sighting, [rule for rule, _ in standing])):
        current = maker.make(kept)
    elif scope != "rate" and not all(rule.safe for rule in current):
        made = maker.make(kept)
        current = made if maker.safe_share(made) > maker.safe_share(current) + WORTH_A_CHANGE else current
    # A responder holds a filter that only vanishes, so one that has turned harmful must be told once.
    told = [rule for rule in taken_back if rule not in current] + current
    return [*((rule, sighting.step) for rule in told), *paused][:MOST_FILTERS]
