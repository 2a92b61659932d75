"""Which routes one event calls for, within what the operator allows."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from ipaddress import IPv4Address, IPv6Address

from ctd_worker.config.options.respond import BLACKHOLE_COMMUNITY
from ctd_worker.config.respond import FORBIDDEN, RespondSettings
from ctd_worker.errors import UserError
from ctd_worker.kafka.actions.records import Ban
from ctd_worker.logs import log
from ctd_worker.respond.bgp.demand import Demand
from ctd_worker.respond.bgp.diversion import BLOCK_LENGTH, diverted_prefixes
from ctd_worker.respond.bgp.flowspec import NOT_CERTAIN, FlowspecRules
from ctd_worker.respond.bgp.neighbors import FLOW_FAMILIES, UNICAST_FAMILIES
from ctd_worker.respond.bgp.routes import BgpRoute, reroute
from ctd_worker.respond.networks import Prefix, is_host, shared
from ctd_worker.respond.notices import Notice, sides_of
from ctd_worker.respond.overrides import BANNED, VETOED
from ctd_worker.respond.scope import GENERAL, Scope

_Hop = IPv4Address | IPv6Address
_Policies = Mapping[str, RespondSettings]
_NO_FLOWSPEC = "the settings allow no flowspec rule"
_BLANK_HOPS, _BLANK_COMMUNITIES = (IPv4Address(0), IPv6Address(0)), ("0:0",)
"""What a dry run shows of a diversion, so that a threshold can be tried before a scrubber is set up."""


class RoutePolicy:
    """Making it raises UserError if the settings cannot work."""

    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        if not scope.protected.networks:
            raise UserError("--exabgp needs --protect, the networks for which it may announce rules")
        in_use = _versions_by_policy(scope)
        for name, policy in scope.policies.items():
            _check(policy, name, in_use[name])
        used = [policy for name, policy in scope.policies.items() if in_use[name]]
        has_flowspec = any(each.flowspec for each in used)
        has_unicast = not has_flowspec or any(each.blackholes or each.diverts for each in used)
        self.families = {*(FLOW_FAMILIES if has_flowspec else ()), *(UNICAST_FAMILIES if has_unicast else ())}
        """Those in which an attack may get a route."""

    def demand(self, notice: Notice) -> Demand:
        """For a `start` or an `update`."""
        local, demand = notice.local, Demand()
        policies = self._policies_of(local)
        filtering = {
            name: policy
            for name, policy in policies.items()
            if policy.flowspec and (policy.filter_outgoing or not notice.remote)
        }
        is_too_wide = not self._admits(local, demand)
        if not is_too_wide:
            if not filtering:
                demand.waivers.add(_NO_FLOWSPEC + " against an outgoing attack" * bool(notice.remote))
            FlowspecRules(self.scope, local, notice.remote, demand).add_by_policy(notice.event, filtering)
        if not notice.remote:
            self._add_reroutings(notice, policies, demand, is_too_wide=is_too_wide)
        return demand

    def demand_of_ban(self, notice: Notice) -> Demand:
        """A ban overrules thresholds and doubts, but none of the limits on what may be announced."""
        ban, local, demand = notice.stands_for, notice.local, Demand()
        assert isinstance(ban, Ban)
        if not self._admits(local, demand):
            return demand
        policies = self._policies_of(local)
        if ban.blackhole:
            if not ban.insists and any(each.blackhole_above == FORBIDDEN for each in policies.values()):
                demand.refusals["no_blackhole"] = VETOED
            elif is_host(local) and (route := _blackhole(local, *policies.values())):
                demand.add([route], BANNED)
                return demand
            else:
                demand.refusals["no_blackhole"] = "a blackhole needs a single host and --blackhole-next-hop"
        if not (filtering := [name for name, policy in policies.items() if policy.flowspec]):
            demand.refusals["no_filter"] = _NO_FLOWSPEC
            return demand
        for event in ban.events:
            try:
                attacked, remote = sides_of(event)
            except ValueError as error:
                demand.refusals["bad_filter"] = f"a filter cannot be used: {error!s:.200}"
                continue
            if part := shared(attacked, local):
                FlowspecRules(self.scope, part, remote, demand).add_by_command(event, filtering)
        return demand

    def _policies_of(self, local: Prefix) -> dict[str, RespondSettings]:
        """Those of its addresses that may be blocked."""
        found = self.scope.policies_in(local)
        return {name: policy for name, policy in found.items() if self.scope.parts_under(local, [name])}

    def _admits(self, local: Prefix, demand: Demand) -> bool:
        """Whether it may get flowspec rules or a blackhole. If not, the demand says why."""
        general, protected = self.scope.general, self.scope.protected
        widest = general.widest_ipv4 if local.version == 4 else general.widest_ipv6
        if protected.ignores(local):
            demand.refusals["ignored"] = "it is inside --ignore"
        elif local.prefixlen < widest:
            demand.refusals["too_wide"] = f"it is wider than --widest-ipv{local.version}, /{widest}"
        elif not protected.parts_of(local):
            demand.refusals["outside_protect"] = "it is outside --protect"
        return not demand.refusals

    def _add_reroutings(
        self, notice: Notice, policies: _Policies, demand: Demand, *, is_too_wide: bool
    ) -> None:
        """They go in front of the flowspec rules, since they protect the uplink."""
        local, rules = notice.local, demand.routes
        demand.routes = []
        is_too_many = "too_many" in demand.refusals or len(rules) > self.scope.general.max_rules
        is_too_big = not is_host(local) and (is_too_wide or is_too_many)
        diverting: defaultdict[tuple[_Hop, tuple[str, ...], str], list[str]] = defaultdict(list)
        for name, policy in policies.items():
            if policy.certain_only and not notice.was_certain:
                demand.refusals["doubtful"] = NOT_CERTAIN
                continue
            if (
                is_host(local)
                and notice.has_passed(policy.blackhole_above)
                and (route := _blackhole(local, policy))
            ):
                demand.add([route], "the attack passed --blackhole-above")
            hop = _hop_for(local, (*policy.divert_next_hops, *(_BLANK_HOPS if policy.dry_run else ())))
            passed = notice.has_passed(policy.divert_above)
            # A carpet's size alone is no evidence that it is an attack.
            if hop and policy.diverts and (passed or (is_too_big and notice.was_certain)):
                cause = "the attack passed --divert-above" if passed else "the carpet is too big for flowspec"
                diverting[hop, policy.divert_communities or _BLANK_COMMUNITIES, cause].append(name)
        for (hop, communities, cause), names in diverting.items():
            prefixes = diverted_prefixes(self.scope, self.scope.parts_under(local, names))
            demand.add((reroute("divert", each, hop, communities) for each in prefixes), cause)
            if any(each.prefixlen > BLOCK_LENGTH[each.version] for each in prefixes):
                demand.refusals["narrowed"] = (
                    f"the whole /{BLOCK_LENGTH[local.version]} may not be diverted, by --protect, --ignore "
                    "or a policy; other networks may not accept the longer prefix"
                )
        demand.routes += rules


def _blackhole(host: Prefix, policy: RespondSettings) -> BgpRoute | None:
    hop = _hop_for(host, policy.blackhole_next_hops)
    return (
        reroute("blackhole", host, hop, policy.blackhole_communities or [BLACKHOLE_COMMUNITY])
        if hop
        else None
    )


def _hop_for(prefix: Prefix, hops: Sequence[_Hop]) -> _Hop | None:
    return next((hop for hop in hops if hop.version == prefix.version), None)


def _versions_by_policy(scope: Scope) -> defaultdict[str, set[int]]:
    """The IP versions of the protected addresses that each policy may apply to."""
    protected: set[int] = {network.version for network in scope.protected.networks}
    versions = defaultdict(set, {GENERAL: set(protected)})
    for policy, is_ipv4 in {(row.policy, row.network.is_ipv4) for row in scope.customers.rows}:
        versions[policy] |= protected & {4 if is_ipv4 else 6}
    return versions


def _check(policy: RespondSettings, name: str, versions: set[int]) -> None:
    def refuse(setting: str, lacking: str) -> UserError:
        return UserError(f"{f'[policy.{name}]: ' if name else ''}{setting} needs {lacking}")

    if policy.doubtful_filters == "limit" and policy.flowspec and not policy.rate_limit:
        raise refuse("--doubtful-filters limit", "--rate-limit")
    lacking = [] if policy.divert_communities else ["--divert-community"]
    for version in sorted(versions):
        if policy.blackholes and version not in {hop.version for hop in policy.blackhole_next_hops}:
            raise refuse("--blackhole-above", f"an IPv{version} --blackhole-next-hop")
        if version not in {hop.version for hop in policy.divert_next_hops}:
            lacking.append(f"an IPv{version} --divert-next-hop")
    if policy.diverts and lacking:
        problem = refuse("--divert-above", " and ".join(lacking))
        if not policy.dry_run:
            raise problem
        log.warning("%s; only a dry run does without, and shows zeros", problem)
