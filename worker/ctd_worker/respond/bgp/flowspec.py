"""The flowspec rules for an event's filters. Each address gets only what its own policy allows."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from msgspec.structs import replace

from ctd_worker.config.respond import RespondSettings
from ctd_worker.detect.events import Event, Filter
from ctd_worker.detect.routers import as_routers_see, keys_of, lacks
from ctd_worker.respond.bgp.demand import Demand, Harm
from ctd_worker.respond.bgp.routes import FlowMatch, discard, flow_matches, outgoing_match, rate_limit
from ctd_worker.respond.networks import Prefix
from ctd_worker.respond.overrides import BANNED
from ctd_worker.respond.scope import Scope

NOT_CERTAIN = "the traffic may be wanted, and --certain-only is set"


class _Treatment(NamedTuple):
    """What a policy does with one filter."""

    discards: bool = False
    limit: float | None = None
    refusal: tuple[str, str] | None = None
    """With a refusal, `limit` is one that would do harm."""


class FlowspecRules:
    """Adds the rules for one victim, or for one host that attacks `remote`, to a demand."""

    def __init__(self, scope: Scope, local: Prefix, remote: Prefix | None, demand: Demand) -> None:
        self._scope = scope
        self._local = local
        self._remote = remote
        self._demand = demand

    def add_by_policy(self, event: Event, policies: Mapping[str, RespondSettings]) -> None:
        if policies and not event.filters:
            self._demand.refusals["no_filter"] = "its event has no filters"
        for packets in _most_needed_first(event.filters):
            # Customers who get the same share one rule, so a carpet over hundreds may need only one.
            alike: defaultdict[_Treatment, list[str]] = defaultdict(list)
            for name, policy in policies.items():
                alike[_treatment_of(packets, event, policy)].append(name)
            for treatment, names in alike.items():
                self._add(packets, treatment, names, _cause_of(packets))
        harmful = self._demand.harmful
        self._demand.routes = [route for route in self._demand.routes if route not in harmful]

    def add_by_command(self, event: Event, policies: Iterable[str]) -> None:
        """The operator has seen the filters, so each is discarded, safe or not."""
        for packets in _most_needed_first(event.filters):
            self._add(packets, _Treatment(discards=True), list(policies), BANNED)

    def _add(self, packets: Filter, treatment: _Treatment, policies: list[str], cause: str) -> None:
        demand, is_ipv6 = self._demand, self._local.version == 6
        try:
            matches = self._matches(packets, policies)
        except ValueError as error:
            demand.refusals["bad_filter"] = f"a filter cannot be used: {error!s:.200}"
            return
        if self._remote:
            packets = replace(packets, sources=[str(self._local)])
        seen = as_routers_see(packets, is_ipv6)
        discards = [discard(match) for match in matches]
        limits = [rate_limit(match, treatment.limit) for match in matches] if treatment.limit else []
        if treatment.refusal:
            demand.harms.append(Harm(seen, frozenset(discards + limits)))
            demand.refusals.update([treatment.refusal])
            return
        if not treatment.discards:
            demand.harms.append(Harm(seen, frozenset(discards)))
        if lacking := keys_of(packets, is_ipv6) & lacks(self._scope.general, is_ipv6):
            # Without that key the rule would match more packets than the detector has rated.
            demand.refusals["routers_lack"] = (
                f"a filter needs {' and '.join(sorted(lacking))}, which --routers-lack names; "
                "give the worker the same setting"
            )
            return
        demand.add(discards if treatment.discards else limits, cause, seen)

    def _matches(self, packets: Filter, policies: list[str]) -> list[FlowMatch]:
        parts, most = self._scope.parts_under(self._local, policies), self._scope.general.max_rules
        if self._remote:
            return [outgoing_match(host, self._remote, packets) for host in parts]
        if len(parts) > most:
            self._demand.refusals["too_many"] = "its policies split it into more parts than --max-rules"
            parts = sorted(parts, key=lambda part: part.prefixlen)[:most]
        return [match for part in parts for match in flow_matches(part, packets)]


def _most_needed_first(filters: Iterable[Filter]) -> list[Filter]:
    return sorted(filters, key=lambda each: (not each.safe, -each.attack_share))


def _treatment_of(packets: Filter, event: Event, policy: RespondSettings) -> _Treatment:
    # While an event is doubtful, a filter that is not even safe if it is an attack is no better.
    in_doubt = event.doubtful or (packets.safe_if_attack and not packets.safe)
    if in_doubt and policy.certain_only:
        return _Treatment(limit=policy.rate_limit, refusal=("doubtful", NOT_CERTAIN))
    if packets.safe or (packets.safe_if_attack and policy.doubtful_filters == "discard"):
        return _Treatment(discards=True)
    if in_doubt and policy.doubtful_filters == "skip":
        words = "the traffic may be wanted, and --doubtful-filters is skip"
        return _Treatment(limit=policy.rate_limit, refusal=("doubtful", words))
    if not policy.rate_limit:
        return _Treatment(refusal=("not_safe", "a filter is not safe, and there is no --rate-limit"))
    return _Treatment(limit=policy.rate_limit)


def _cause_of(packets: Filter) -> str:
    if packets.safe:
        return "the filter is safe"
    return "the filter is safe if this is an attack" if packets.safe_if_attack else "the filter is not safe"
