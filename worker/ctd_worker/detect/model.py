"""All that the detector has learned. It measures a step against that, and afterwards learns from the step."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from ctd_worker.bounds import Bound, Shortfall
from ctd_worker.detect.arrays import Mask
from ctd_worker.detect.baselines import readings
from ctd_worker.detect.baselines.clients import ClientMemory
from ctd_worker.detect.baselines.former_scopes import FormerScopes
from ctd_worker.detect.baselines.lesson import Lesson
from ctd_worker.detect.baselines.usual_rates import MEAN_SECONDS
from ctd_worker.detect.baselines.week import Week
from ctd_worker.detect.evidence import Evidence, KnownVictims
from ctd_worker.detect.explain.what import What
from ctd_worker.detect.explain.who import Who
from ctd_worker.detect.measure.answers import read_answers, share_answering
from ctd_worker.detect.measure.exemptions import without_expected
from ctd_worker.detect.measure.inflow import Inflow, read_inflow
from ctd_worker.detect.measure.long_flows import LONGEST_TIMEOUT_SECONDS
from ctd_worker.detect.measure.targets import find_targets
from ctd_worker.detect.networks import Network
from ctd_worker.detect.out_of_sight import OutOfSight
from ctd_worker.detect.policy import Policy
from ctd_worker.detect.rises.rise import Rise
from ctd_worker.detect.rises.screening import Screening
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.detect.state import StoredResidual
from ctd_worker.detect.status import Clock, View
from ctd_worker.steps.paths import MAX_BRANCHES, MAX_INTERFACE_NAMES
from ctd_worker.steps.slab import Slab


class TrafficModel:
    def __init__(self, settings: DetectorSettings, stored: StoredResidual, clock: Clock) -> None:
        self._settings, self._clock = settings, clock
        self.what, self.who = What(settings, stored.what), Who(settings, stored.who)
        self.clients = ClientMemory(settings, stored.clients, stored.waiting_clients)
        self.long_flows, self.paths = stored.long_flows.restored(), stored.paths
        self.sent, self.unexplained = stored.sent, stored.unexplained
        self.exports, self.answering_share = stored.exports, stored.answering_share
        self.week = Week(settings, stored.week)
        self.former_scopes = FormerScopes(settings, stored.former_scopes)
        self._shortfall = Shortfall()
        self.sight = OutOfSight(settings, stored.sight, self._shortfall)
        self.view_seconds: dict[View, float] = {}
        """What each view has spent since this was last emptied."""

    def receive(self, slab: Slab) -> Slab:
        """Call it once a step. Returns the slab with a duration for each heavy record that gave none."""
        self.sight.hear(slab, self.what, self.who)
        longest = self._settings.steps_in(LONGEST_TIMEOUT_SECONDS) + 1
        slab, self.exports = self.exports.spread(slab, longest, self._settings, self._shortfall)
        return slab

    def observe(self, slabs: Sequence[Slab], policy: Policy, victims: KnownVictims) -> Evidence:
        flowing, self.long_flows = self.long_flows.beside(slabs, self._settings, self._shortfall)
        paths = self.paths.with_slabs(slabs)
        self._shortfall[Bound.PATHS] += len(paths.branches.streams) >= MAX_BRANCHES
        self._shortfall[Bound.INTERFACE_NAMES] += len(slabs[-1].interface_names) >= MAX_INTERFACE_NAMES
        self.paths = paths.only_for(self.long_flows)
        inflow = read_inflow(slabs, flowing, policy, self._settings.step, paths)
        inflow = self.former_scopes.mark(without_expected(inflow, policy.expected), self.what.ticks.count)
        inflow = self.sight.mark(inflow, self.who, victims.open_attacks)
        targets = find_targets(inflow)
        self.sight.put_back(inflow, targets, self.what, self.who)
        with self._timing("what"):
            what = self.what.observe(inflow, targets, _streams_to(inflow, victims.inherited))
        with self._timing("who"):
            answers = read_answers(inflow, self.sent)
            who = self.who.observe(inflow, targets, answers, policy)
        self._shortfall[Bound.CROWDS] += who.crowds.left_out
        self.sent, self.unexplained = answers.sent, who.unexplained_share(who.crowds.large)
        return Evidence(
            inflow,
            answers,
            targets,
            what,
            who,
            self.clients,
            self.week,
            self.answering_share,
            victims.open_attacks,
            victims.suspected,
        )

    def learn(self, evidence: Evidence, screening: Screening, lesson: Lesson, policy: Policy) -> None:
        inflow = evidence.inflow
        if left_out := np.count_nonzero(screening.left_out):
            self._shortfall[Bound.RISES] += int(left_out)
            hosts = evidence.targets.hosts_within(screening.left_out, len(inflow.host_keys))
            # What has no past must get one, or it would stand out for ever.
            lesson.leave_unjudged(hosts[inflow.hosts] & ~evidence.what.early)
        calm_hosts = _calm_hosts(evidence, screening.rises, lesson)
        with self._timing("what"):
            self.what.learn(inflow, evidence.what, lesson, calm_hosts)
            self._remember(evidence, lesson, policy)
        with self._timing("who"):
            self.who.learn(inflow, evidence.who, lesson, calm_hosts, policy)
            self.clients.learn(inflow, self.who.ticks.count, lesson)
            if (share := share_answering(inflow, evidence.answers)) is not None:
                kept = self._settings.memory(MEAN_SECONDS) ** inflow.steps * (not self.who.ticks.warming)
                self.answering_share = kept * self.answering_share + (1 - kept) * share

    def shortfall(self) -> Shortfall:
        forgotten = {
            Bound.USUAL_RATES: self.what.usual.table.forgotten,
            Bound.USUAL_SOURCES: self.who.usual.table.forgotten,
            Bound.CLIENTS: self.clients.table.forgotten,
            Bound.WEEK: self.week.forgotten,
        }
        return self._shortfall + Shortfall(forgotten)

    def _remember(self, evidence: Evidence, lesson: Lesson, policy: Policy) -> None:
        """Give the step to the week's memory."""
        inflow, cells, hosts = evidence.inflow, evidence.what.cells, slice(len(evidence.inflow.host_keys))
        new = readings.of_cells(inflow, cells, evidence.what.past)
        suspects = evidence.who.tally.all.suspect[hosts] / evidence.who.ticks.backlog
        new.append(readings.of_suspects(inflow, suspects, evidence.who.past.mean.suspect[hosts]))
        if not inflow.watched.all():
            exempt = ~inflow.watched & policy.protects(inflow.host_addresses)[inflow.hosts]
            new.append(readings.of_exempt_traffic(inflow, cells, exempt))
        self.week.learn(inflow.step, new, readings.cells_of(inflow, cells, lesson.held))
        if lesson.accepted.any():
            self.week.accept(new, readings.cells_of(inflow, cells, lesson.accepted))

    @contextmanager
    def _timing(self, view: View) -> Iterator[None]:
        began = self._clock()
        yield
        self.view_seconds[view] = self.view_seconds.get(view, 0.0) + self._clock() - began


def _streams_to(inflow: Inflow, victims: Sequence[Network]) -> Mask:
    streams = np.zeros(len(inflow), bool)
    for victim in victims:
        streams[inflow.places_of(inflow.hosts_in(victim))] = True
    return streams


def _calm_hosts(evidence: Evidence, rises: Sequence[Rise], lesson: Lesson) -> Mask:
    """The hosts that R may learn from. A rise may be an attack that no rule is sure of yet."""
    calm = np.ones(len(evidence.inflow.host_keys), bool)
    calm[evidence.inflow.hosts[lesson.alarmed]] = False
    # In the warm-up every busy host stands out, for want of a past.
    if rises and not evidence.what.early.all():
        calm[[rise.target.number for rise in rises if rise.rate_rose and rise.target.is_host]] = False
    return calm
