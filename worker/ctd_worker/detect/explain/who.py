"""The view `who`: source × target × time, as in the paper."""

from dataclasses import dataclass

from ctd_worker.detect.arrays import Floats, Mask, share_of
from ctd_worker.detect.baselines.lesson import Lesson
from ctd_worker.detect.baselines.ticks import Ticks
from ctd_worker.detect.baselines.usual_sources import NO_SOURCES, SourcesLesson, SourcesPast, UsualSources
from ctd_worker.detect.explain.crowds import KnownCrowds, explain_crowds, learn_crowds
from ctd_worker.detect.explain.factors import StoredView, open_model
from ctd_worker.detect.measure.answers import Answers
from ctd_worker.detect.measure.inflow import Inflow
from ctd_worker.detect.measure.sources import presence, suspicion
from ctd_worker.detect.measure.targets import Targets
from ctd_worker.detect.policy import Policy
from ctd_worker.detect.quantities import SourceCounts
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.steps.keys import Indices


class SourceTally:
    """Adds up the counts of a step's streams, or of some of them, for each target."""

    def __init__(self, inflow: Inflow, targets: Targets, by_stream: SourceCounts) -> None:
        self._inflow, self._targets, self._by_stream = inflow, targets, by_stream
        self.all = targets.with_crowd_prefixes(by_stream.summed_by(inflow.hosts, len(inflow.host_keys)))

    def of(self, streams: Mask) -> SourceCounts:
        if not streams.any():
            return SourceCounts.zeros(len(self.all))
        if streams.all():
            return self.all
        by_host = self._by_stream[streams].summed_by(self._inflow.hosts[streams], len(self._inflow.host_keys))
        return self._targets.with_crowd_prefixes(by_host)


@dataclass(frozen=True, slots=True)
class WhoView:
    """One step, as the view sees it."""

    ticks: Ticks
    presence: Floats
    """For each stream, as are `suspicion` and `early`. `measure/sources.py` explains them."""
    suspicion: Floats
    early: Mask
    """The streams that began in this view's warm-up."""
    crowds: KnownCrowds
    tally: SourceTally
    past: SourcesPast

    def unexplained_share(self, hosts: Indices) -> float:
        """How much of these hosts' fibers lies outside R's span, from 0 to 1."""
        sources = self.tally.all.seen[hosts]
        return share_of(float(self.crowds.residual[hosts] @ sources), sources.sum())


class Who:
    NEW = StoredView(Ticks.start(), NO_SOURCES, None)

    def __init__(self, settings: DetectorSettings, stored: StoredView) -> None:
        self._settings, self.ticks = settings, stored.ticks
        self.usual = UsualSources(settings, stored.usual)
        self.model = open_model(stored.model, settings, settings.max_fibers)

    def observe(self, inflow: Inflow, targets: Targets, answers: Answers, policy: Policy) -> WhoView:
        self.ticks = self.ticks.advanced(inflow, self._settings)
        past = self.usual.recall(targets.keys, self.ticks)
        present, weights = presence(inflow), suspicion(inflow, answers)
        suspect, usual = present * weights, past.mean.seen[: len(inflow.host_keys)]
        model = self.model if self._settings.max_fibers else None
        crowds = explain_crowds(model, inflow, present, suspect, usual, policy.source_floor)
        by_stream = SourceCounts.of(
            suspect=suspect,
            unexplained=suspect * ~crowds.explained,
            scaled=present * inflow.sampling,
            seen=present,
            packets=inflow.amounts.packets,
            bytes=inflow.amounts.bytes,
        )
        early = self.ticks.began_in_warmup(inflow, self._settings)
        return WhoView(
            self.ticks, present, weights, early, crowds, SourceTally(inflow, targets, by_stream), past
        )

    def learn(self, inflow: Inflow, view: WhoView, lesson: Lesson, calm_hosts: Mask, policy: Policy) -> None:
        tally = view.tally
        by_target = SourcesLesson(
            counts=tally.all,
            innocent=tally.all - tally.of(lesson.alarmed),
            accepted=tally.of(lesson.usual_at_once(view.early, self.ticks)),
            announced=tally.of(lesson.announced | lesson.unjudged).packets > 0,
            unlearned=tally.of(lesson.from_the_start).packets > 0,
        )
        self.usual.learn(by_target, view.past, self.ticks, policy.source_floor)
        if view.crowds.projected:
            like_the_past = tally.all.unexplained <= view.past.most_learned(policy.source_floor).unexplained
            ordinary = (like_the_past[: len(calm_hosts)] | self.ticks.warming) & calm_hosts
            learn_crowds(self.model, inflow.step, view.crowds, ordinary, self._settings)

    def to_state(self) -> StoredView:
        return StoredView(self.ticks, self.usual.table.to_state(), self.model.to_state())
