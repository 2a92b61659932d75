"""Making a detector, new or from a snapshot, and what the pipeline needs of one."""

from dataclasses import replace
from typing import Any, Protocol

from ctd_worker.detect.detector import ResidualDetector
from ctd_worker.detect.events import Event
from ctd_worker.detect.migration import migrate
from ctd_worker.detect.outbound.detector import NOTHING_WATCHED, OutboundDetector, StoredOutbound
from ctd_worker.detect.paper import PaperDetector, StoredPaper
from ctd_worker.detect.policy import Policy
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.detect.state import NOTHING_LEARNED, StoredResidual
from ctd_worker.detect.status import Clock, Status, View
from ctd_worker.detect.witness import Witness
from ctd_worker.steps.slab import Slab
from ctd_worker.stored import Part, read_part


class Detector(Protocol):
    @property
    def view_seconds(self) -> dict[View, float]:
        """What each view spent on the latest step, by the clock that was handed in."""

    def update(self, slab: Slab, policy: Policy) -> list[Event]:
        """Judge one merged slab and learn from it. An empty one counts as a step in which nothing came.

        Steps ascend, and gaps cost nothing. A step at or before the last one means that the stream's
        clock was reset: open incidents end, and what was learned is kept.
        """

    def catch_up(self, policy: Policy) -> list[Event]:
        """Judge the calm steps that `update` has put off. Call it when the input ends or falls silent."""

    def change_policy(self, before: Policy, after: Policy) -> list[Event]:
        """End the incidents that new settings close. No step may be put off.

        The steps to come go to a detector that is made from `to_state` with the new settings.
        """

    def end_incidents(self) -> list[Event]:
        """End what is open, as a long gap would. Later slabs may still go on from the last step."""

    def to_state(self) -> object:
        """A snapshot that later steps do not change, from which `make_detector` goes on bit for bit."""

    def status(self) -> Status: ...


class StoredBothWays(Part, frozen=True, tag=3):
    incoming: Any
    outgoing: StoredOutbound


class BothWays:
    """A detector of incoming attacks, and beside it the one of outgoing attacks. They share nothing."""

    def __init__(self, incoming: Detector, outgoing: OutboundDetector) -> None:
        self._incoming, self._outgoing = incoming, outgoing

    @property
    def view_seconds(self) -> dict[View, float]:
        return self._incoming.view_seconds

    def update(self, slab: Slab, policy: Policy) -> list[Event]:
        return self._incoming.update(slab, policy) + self._outgoing.update(slab, policy)

    def catch_up(self, policy: Policy) -> list[Event]:
        return self._incoming.catch_up(policy)

    def change_policy(self, before: Policy, after: Policy) -> list[Event]:
        return self._incoming.change_policy(before, after) + self._outgoing.change_policy(before, after)

    def end_incidents(self) -> list[Event]:
        return self._incoming.end_incidents() + self._outgoing.end_incidents()

    def to_state(self) -> object:
        return StoredBothWays(self._incoming.to_state(), self._outgoing.to_state())

    def status(self) -> Status:
        status = self._incoming.status()
        return replace(
            status,
            incidents=status.incidents + self._outgoing.open_incidents(),
            shortfall=status.shortfall + self._outgoing.shortfall(),
            awaited=status.awaited | self._outgoing.awaited_exporters(),
        )


def make_detector(
    settings: DetectorSettings, state: object = None, clock: Clock = float, witness: Witness | None = None
) -> Detector:
    """A new detector, or one that takes over `state`, which must have the same `step` and `detector`."""
    outgoing = NOTHING_WATCHED
    if isinstance(state, StoredBothWays) or (isinstance(state, dict) and "outgoing" in state):
        both = read_part(StoredBothWays, state, "detector")
        state, outgoing = both.incoming, both.outgoing
    incoming = _make_incoming(settings, state, clock, witness)
    return (
        BothWays(incoming, OutboundDetector(settings, outgoing, witness)) if settings.outbound else incoming
    )


def _make_incoming(
    settings: DetectorSettings, state: object, clock: Clock, witness: Witness | None
) -> Detector:
    if isinstance(state, dict):
        state = migrate(state, settings)
    if settings.detector == "paper":
        return PaperDetector(
            settings, None if state is None else read_part(StoredPaper, state, "detector"), clock
        )
    stored = NOTHING_LEARNED if state is None else read_part(StoredResidual, state, "detector")
    return ResidualDetector(settings, stored, clock, witness)
