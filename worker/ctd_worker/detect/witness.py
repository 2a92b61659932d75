"""Looking on while steps are judged, as `replay --explain` does."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from ctd_worker.detect.evidence import Evidence
from ctd_worker.detect.incidents.attack import Attack
from ctd_worker.detect.incidents.tracker import Tracker
from ctd_worker.detect.outbound.floods import Flood
from ctd_worker.detect.outbound.incident import OutgoingIncident
from ctd_worker.detect.outbound.outflow import Outflow
from ctd_worker.detect.outbound.tracker import Pair
from ctd_worker.detect.policy import Policy
from ctd_worker.detect.rises.screening import Screening


class IncomingStep(NamedTuple):
    """All is decided, and nothing is learned yet."""

    evidence: Evidence
    screening: Screening
    attacks: Sequence[Attack]
    incidents: Tracker
    policy: Policy


class OutgoingStep(NamedTuple):
    outflow: Outflow
    sums: Sequence[Flood]
    """All traffic with a sign, however far below its limit."""
    incidents: Mapping[Pair, OutgoingIncident]
    policy: Policy


class Witness(Protocol):
    """It must change nothing that it is shown."""

    def see_incoming(self, step: IncomingStep) -> None: ...

    def see_outgoing(self, step: OutgoingStep) -> None: ...
