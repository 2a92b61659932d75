"""Which safe filters are only `safe_if_attack`, since the traffic that they match may be wanted.

Wanted traffic may raise an alarm beside a certain attack. So each filter's own traffic must show a sign.
"""

from collections.abc import Sequence

from msgspec.structs import replace

from ctd_worker.detect.arrays import Mask, is_in, unique
from ctd_worker.detect.events import Filter
from ctd_worker.detect.incidents.doubt import Case, all_in_view, doubt_about
from ctd_worker.detect.incidents.forgery import FORGED_POPULATION, least_population
from ctd_worker.detect.incidents.packets import PacketGroups

MAIN_PART = 0.7
"""What is known of the whole attack holds for a part with this share of its streams, or of its bits."""
FORGED_REPEATS = 0.01
"""In a forged attack, a part is forged too if no larger share of its samples repeats a source."""

_IN_DOUBT = "It matches only the traffic in question, which may be wanted."


def with_doubt(
    filters: Sequence[Filter], standing: Sequence[Filter], case: Case, *, doubtful: bool, settled: bool
) -> list[Filter]:
    """`filters` are freshly rated. A `standing` one that is safe has shown its sign already.

    Until the incident has `settled`, all of its traffic counts as one attack against the operator's limits.
    """
    proven = [] if doubtful else [rule for rule in standing if rule.safe]
    groups, marked = PacketGroups.of_streams(case.attackers), []
    unproven = groups.unmatched(proven) > 0

    def is_in_doubt(rule: Filter) -> bool:
        if doubtful:
            return True
        if (case.beyond_limits and not settled) or match_of(rule) in map(match_of, proven):
            return False
        added = (groups.matched(rule) > 0) & (unproven | (not settled))
        return bool(added.any()) and doubt_about(_part_of(case, added)) is not None

    for rule in filters:
        if rule.safe and is_in_doubt(rule):
            marked.append(replace(rule, safe=False, safe_if_attack=True, reason=_IN_DOUBT))
        else:
            # One that matches nothing now has not been rated anew, and keeps its word.
            marked.append(replace(rule, safe_if_attack=rule.safe_if_attack and not rule.attack_share))
    return marked


def match_of(rule: Filter) -> Filter:
    """What a filter matches, without its rating."""
    return replace(rule, attack_share=0.0, usual_share=0.0, safe=False, safe_if_attack=False, reason="")


def _part_of(case: Case, matched: Mask) -> Case:
    """All that the senders of these streams send, so that fragments are judged with their first ones."""
    whole = case.attackers
    theirs = is_in(whole.source_keys, whole.source_keys[matched])
    if whole.kind.unsolicited[matched].all() and not all_in_view(whole.where(theirs)):
        # The samples seldom show both a reflector's answer and its fragments.
        theirs |= whole.kind.unsolicited
    streams = whole.where(theirs)
    senders = unique(streams.source_keys)
    samples = float(streams.record_samples.sum())
    repeats = max(samples - len(senders), 0.0)
    in_view = all_in_view(streams)
    is_main = bool(theirs.mean() >= MAIN_PART) and not in_view
    population = least_population(samples, repeats)
    like_forged = case.forged and (is_main or repeats <= FORGED_REPEATS * samples)
    return Case(
        streams,
        case.regular[theirs],
        gained_tcp=0.0,
        beyond_limits=case.beyond_limits and streams.rates.bits.sum() >= MAIN_PART * whole.rates.bits.sum(),
        forged=like_forged or population >= FORGED_POPULATION,
        sources=max(streams.count_sources(), population, case.sources * theirs.mean() * is_main),
        few_senders=in_view,
    )
