"""Whom a page is for, and so what it may show. All else about other customers is left out."""

import re
from collections.abc import Sequence

from ctd_worker.detect.customers import Customers
from ctd_worker.detect.events import Event
from ctd_worker.detect.networks import Network
from ctd_worker.errors import UserError
from ctd_worker.logs import log
from ctd_worker.report.parties import Prefix, covers, customer_named, local_address, overlap, prefix_of

_MAYBE_ADDRESS = re.compile(r"[\da-f:]+(?:\.\d+){0,3}(?:/\d+)?")


class Audience:
    def __init__(self, events: Sequence[Event], wanted: str | None, customers: Customers) -> None:
        """Raises UserError if the incident is not the `wanted` customer's."""
        self._customers = customers
        self._local = prefix_of(local_address(events[0]))
        self._remote = prefix_of(events[0].victim) if events[0].direction == "outgoing" else None
        # Addresses change hands, so today's file speaks only for events that name nobody.
        names = list(dict.fromkeys(name for event in events for name in event.customers))
        if self._local and self._local.num_addresses > 1:
            names = names or self._owners(self._local)
            self.is_shared = len(names) != 1 or not self._all_owned_by_one(self._local)
            """Whether the incident's figures hold the traffic of others too."""
        else:
            # A host that was renamed during its incident goes by its last name.
            names, self.is_shared = names[-1:], False
            if not names and wanted and self._local:
                names = self._owners(self._local)
        self.name = _choose(wanted, names)
        """Empty if the page is for nobody in particular."""

    def may_see(self, prefix: Prefix) -> bool:
        """Whether what was done to these addresses was done to the reader's part of the incident."""
        if not (self._local and overlap(prefix, self._local)):
            return False
        return not self.is_shared or covers(prefix, self._local) or self.name in self._owners(prefix)

    def may_name_source(self, source: str) -> bool:
        """An attacker may be another customer's host."""
        prefix = prefix_of(source)
        return prefix is not None and set(self._owners(prefix)) <= {self.name}

    def route_in_words(self, route: str) -> str | None:
        """With no address but the reader's. None if the route is for another part of the carpet."""
        named = [prefix for word in _MAYBE_ADDRESS.findall(route) if (prefix := prefix_of(word))]
        targets = [prefix for prefix in named if self._local and overlap(prefix, self._local)]
        if not all(self.may_see(prefix) or prefix == self._remote for prefix in targets):
            return None

        def shown(word: re.Match[str]) -> str:
            prefix = prefix_of(word[0])
            is_harmless = prefix is None or prefix in targets or prefix == self._remote
            return word[0] if is_harmless or self.may_name_source(word[0]) else "another address"

        return _MAYBE_ADDRESS.sub(shown, route)

    def _owners(self, prefix: Prefix) -> list[str]:
        return self._customers.names_in(Network.of(prefix))

    def _all_owned_by_one(self, prefix: Prefix) -> bool:
        """Without a customers file, the events' word is taken for it."""
        if not self._customers:
            return True
        network = Network.of(prefix)
        rows = self._customers.owners(network)
        is_covered = self._customers.holder(network) or sum(row.network.size for row in rows) >= network.size
        return bool(is_covered) and len({row.name for row in rows}) == 1


def _choose(wanted: str | None, names: Sequence[str]) -> str:
    if wanted is None:
        if len(names) > 1:
            log.info(
                "the carpet hit %d customers, so the page names none; --customer chooses one", len(names)
            )
        return names[0] if len(names) == 1 else ""
    if not (name := customer_named(wanted, names)):
        theirs = ", ".join(names[:10]) or "no customer"
        raise UserError(f"--customer: the incident is not one of {wanted!r}, but of {theirs}")
    return name
