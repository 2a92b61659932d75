"""What the settings allow for each address: --protect, --ignore, and the policy of its customer."""

from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from ipaddress import summarize_address_range
from typing import NamedTuple

from ctd_worker.config.respond import RespondSettings
from ctd_worker.detect.customers import NO_CUSTOMERS, Customers
from ctd_worker.detect.networks import Network
from ctd_worker.respond.networks import Prefix, ProtectedNetworks

GENERAL = ""
"""Stands for the general settings, where a policy is named."""
_VICTIMS_CACHED = 4096


class _Stretch(NamedTuple):
    """Addresses in a row that have one policy, counted from the first of a prefix."""

    start: int
    stop: int
    policy: str


class Scope:
    """It never changes: new settings make a new one. Making it may raise UserError."""

    def __init__(
        self,
        general: RespondSettings,
        policies: Mapping[str, RespondSettings] | None = None,
        customers: Customers = NO_CUSTOMERS,
    ) -> None:
        self.general = general
        self.policies = {GENERAL: general, **(policies or {})}
        self.customers = customers
        self.protected = ProtectedNetworks(general.protect, general.ignore)
        # A carpet may span thousands of customers, and has an event every minute.
        self._stretches = lru_cache(_VICTIMS_CACHED)(self._find_stretches)
        self._parts = lru_cache(_VICTIMS_CACHED)(self._find_parts)
        self._names = lru_cache(_VICTIMS_CACHED)(customers.names_in)

    def policies_in(self, prefix: Prefix) -> dict[str, RespondSettings]:
        """By name, the policy of any of its addresses. A host has just one."""
        return {each.policy: self.policies[each.policy] for each in self._stretches(prefix)}

    def parts_under(self, prefix: Prefix, policies: Iterable[str]) -> list[Prefix]:
        """The fewest prefixes that hold its addresses which have these policies and may be blocked."""
        return self._parts(prefix, frozenset(policies))

    def names_in(self, prefix: Prefix) -> list[str]:
        return self._names(Network.of(prefix))

    def _find_parts(self, prefix: Prefix, policies: frozenset[str]) -> list[Prefix]:
        runs: list[tuple[int, int]] = []
        for start, stop, policy in self._stretches(prefix):
            if policy in policies:
                runs.append((runs.pop()[0] if runs and runs[-1][1] == start else start, stop))
        return [
            part
            for start, stop in runs
            for piece in summarize_address_range(prefix[start], prefix[stop - 1])
            for part in self.protected.parts_of(piece)
        ]

    def _find_stretches(self, prefix: Prefix) -> list[_Stretch]:
        return [each for each in self._sweep(Network.of(prefix)) if each.start < each.stop]

    def _sweep(self, network: Network) -> Iterator[_Stretch]:
        """Rows come by address, each before those that lie within it. The innermost one owns an address."""
        around = [_Stretch(0, network.size, GENERAL)]
        reached = 0
        for row in self.customers.owners(network):
            start = max(row.network.first - network.first, 0)
            while around[-1].stop <= start:
                left = around.pop()
                yield left._replace(start=reached)
                reached = left.stop
            yield _Stretch(reached, start, around[-1].policy)
            around.append(_Stretch(start, min(start + row.network.size, network.size), row.policy))
            reached = start
        for left in reversed(around):
            yield left._replace(start=reached)
            reached = left.stop
