"""Traffic that a change of settings brings into view has no past, so it gets a warm-up of its own."""

from dataclasses import replace
from functools import cached_property

import msgspec
import numpy as np

from ctd_worker.detect.arrays import Mask
from ctd_worker.detect.expected import ExpectedTraffic
from ctd_worker.detect.measure.exemptions import match_expected
from ctd_worker.detect.measure.inflow import Inflow
from ctd_worker.detect.measure.streams import Streams
from ctd_worker.detect.policy import Policy
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.steps import rows as layout
from ctd_worker.stored import Part

UNFADED_SECONDS = 180.0
"""Traffic that was out of view for no longer than this still has most of its past."""
NEW_TO_THE_WEEK_SECONDS = 26 * 3600.0
"""Until then the week has no earlier day on which it saw the traffic at this hour and at the next."""
_MOST_KEPT = 16


class FormerScope(Part, frozen=True, tag=3, dict=True):
    """What was watched until a change."""

    protect: tuple[str, ...]
    ignore: tuple[str, ...]
    trust: tuple[str, ...]
    undone: tuple[ExpectedTraffic, ...]
    """The false alarms of crowds that the change took back. The victims' own clients were hidden in them."""
    tick: int
    """The last before the change. The warm-up is counted in ticks, so that an outage does not use it up."""
    warmed_step: int | None
    """The latest step of the warm-up."""

    @cached_property
    def _policy(self) -> Policy:
        return Policy(
            DetectorSettings(protect=self.protect, ignore=self.ignore, trust=self.trust, expected=self.undone)
        )

    def watched(self, inflow: Inflow) -> Mask:
        return self._policy.watches(inflow.host_addresses, inflow.hosts, inflow.rows[:, layout.SRC])

    def hid_clients(self, inflow: Inflow) -> Mask:
        _, clients = match_expected(inflow, self._policy.expected, _is_nearer_to_the_usual)
        return clients


class FormerScopes:
    def __init__(self, settings: DetectorSettings, stored: list[FormerScope]) -> None:
        self._settings = settings
        self.scopes = list(stored)
        """The oldest first."""

    def note_change(self, before: Policy, after: Policy, tick: int) -> None:
        was, now = before.settings, after.settings
        undone = tuple(each for each in was.expected if not each.senders and each not in now.expected)
        if not tick or (
            (was.protect, was.ignore, was.trust) == (now.protect, now.ignore, now.trust) and not undone
        ):
            return
        self.scopes.append(FormerScope(was.protect, was.ignore, was.trust, undone, tick, None))
        if len(self.scopes) > _MOST_KEPT:
            # Networks are mostly added, so the oldest scope lacks all that the next one lacks.
            oldest, next_one = self.scopes[:2]
            self.scopes[:2] = [
                msgspec.structs.replace(oldest, tick=next_one.tick, warmed_step=next_one.warmed_step)
            ]

    def mark(self, inflow: Inflow, ticks_before: int) -> Inflow:
        """With the streams marked that these scopes did not watch. Call it once for each step or stretch."""
        if not self.scopes:
            return inflow
        steps_in, step = self._settings.steps_in, inflow.step
        self.scopes = [self._advanced(each, step, ticks_before) for each in self.scopes]
        watched = [each.watched(inflow) for each in self.scopes]
        in_warmup, unknown = np.zeros((2, len(inflow)), bool)
        for place, scope in enumerate(self.scopes):
            faded = scope.tick - steps_in(UNFADED_SECONDS)
            lately = [watched[earlier] for earlier in range(place + 1) if self.scopes[earlier].tick >= faded]
            new = (inflow.watched & ~np.any(lately, axis=0)) | scope.hid_clients(inflow)
            unknown |= new
            in_warmup |= new & (inflow.lasted + inflow.age >= step - (scope.warmed_step or 0))
        self.scopes = [
            each for each in self.scopes if step - (each.warmed_step or 0) < steps_in(NEW_TO_THE_WEEK_SECONDS)
        ]
        return replace(inflow, in_own_warmup=in_warmup, new_to_the_week=unknown)

    def _advanced(self, scope: FormerScope, step: int, ticks_before: int) -> FormerScope:
        warming = ticks_before - scope.tick < self._settings.warmup_steps
        # A step before the warm-up's last means that the clock was reset.
        if warming or scope.warmed_step is None or step < scope.warmed_step:
            return msgspec.structs.replace(scope, warmed_step=step)
        return scope


def _is_nearer_to_the_usual(streams: Streams, undone: ExpectedTraffic) -> bool:
    """Otherwise the false alarm's traffic is there now, and is to be reported again."""
    return bool(streams.rates.packets.sum() < (undone.usual_packets + undone.packets) / 2)
