"""Making a detector, new or from a snapshot, and what the pipeline needs of one."""

from typing import Protocol

from ctd_worker.detect.detector import ResidualDetector
from ctd_worker.detect.events import Event
from ctd_worker.detect.migration import migrate
from ctd_worker.detect.paper import PaperDetector, StoredPaper
from ctd_worker.detect.policy import Policy
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.detect.state import NOTHING_LEARNED, StoredResidual
from ctd_worker.detect.status import Clock, Status, View
from ctd_worker.steps.slab import Slab
from ctd_worker.stored import read_part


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

    def end_incidents(self) -> list[Event]:
        """End what is open, as a long gap would. Later slabs may still go on from the last step."""

    def to_state(self) -> object:
        """A snapshot that later steps do not change, from which `make_detector` goes on bit for bit."""

    def status(self) -> Status: ...


def make_detector(settings: DetectorSettings, state: object = None, clock: Clock = float) -> Detector:
    """A new detector, or one that takes over `state`, which must have the same `step` and `detector`."""
    if isinstance(state, dict):
        state = migrate(state, settings)
    if settings.detector == "paper":
        return PaperDetector(
            settings, None if state is None else read_part(StoredPaper, state, "detector"), clock
        )
    return ResidualDetector(
        settings, NOTHING_LEARNED if state is None else read_part(StoredResidual, state, "detector"), clock
    )
