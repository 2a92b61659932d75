"""Why what a host received in one step did or did not raise an alarm."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ctd_worker.detect.arrays import Mask
from ctd_worker.detect.baselines.clients import ClientMemory
from ctd_worker.detect.incidents.attack import Attack
from ctd_worker.detect.incidents.incident import Incident
from ctd_worker.detect.measure.streams import Streams
from ctd_worker.detect.networks import Network
from ctd_worker.detect.rises.rise import Rise
from ctd_worker.detect.witness import IncomingStep
from ctd_worker.report.explanation.findings import MAIN_KIND, Finding
from ctd_worker.report.explanation.rises import HostRate, rates
from ctd_worker.report.explanation.rules import Ruling, ask_rules, findings_of
from ctd_worker.report.wording import duration, quantity

NOTABLE_SHARE = 0.1
"""A smaller part of the host's packets is not told of."""


class Reception:
    """One host in one step in which it receives something."""

    def __init__(self, host: Network, number: int, step: IncomingStep) -> None:
        """`number` is the host's place among the step's targets."""
        self._host, self._number, self._step = host, number, step
        inflow = step.evidence.inflow
        self._streams = Streams(inflow, np.arange(*inflow.host_bounds[number : number + 2]))
        self.reading = HostRate.of(self._streams)
        self._judged = next((each for each in step.screening.rises if each.target.number == number), None)
        self._attacks = [each for each in step.attacks if each.victim.overlaps(host)]

    @property
    def stood_out(self) -> bool:
        """To the detector. In the warm-up every busy host does, for want of a past."""
        return bool(self._judged or self._attacks)

    @property
    def is_watched(self) -> bool:
        return bool(self._streams.inflow.watched[self._streams.places].any())

    @property
    def usual(self) -> HostRate:
        """As the detector has learned it, which leaves out what is not watched."""
        evidence = self._step.evidence
        mean = evidence.what.remembered(evidence.targets.keys[self._number, None]).mean
        sources = float(evidence.who.past.mean.seen[self._number])
        return HostRate(float(mean.packets.sum()), float(mean.bits.sum()), sources, 0.0)

    def findings(self) -> list[Finding]:
        """The last is the outcome."""
        findings = list(self._exemptions())
        if not self.is_watched:
            return [*findings, Finding("no alarm", "None of its traffic is judged.")]
        if findings and not self._judged:
            return [*findings, self._outcome([])]
        rulings = ask_rules(self._rise)
        if not self._judged:
            rulings = [each._replace(alarm=None) for each in rulings]
        findings += self._greatest_rise()
        findings += findings_of(rulings, self._rise, self._step.policy.usual_margin)
        if not any(each.fired for each in rulings):
            findings += self._excuses()
        return [*findings, self._outcome(rulings)]

    @cached_property
    def _rise(self) -> Rise:
        """Like the one that the rules were given, or else as they would have been given it."""
        evidence, policy, judged = self._step.evidence, self._step.policy, self._judged
        # A look at the memory of clients files those that wait, and when that happens can sway a verdict.
        clients = ClientMemory(policy.settings, evidence.clients.table.to_state(), evidence.clients.waiting)
        return Rise(
            replace(evidence, clients=clients),
            policy,
            self._number,
            rate_rose=judged.rate_rose if judged else True,
            is_above_earlier_days=judged.is_above_earlier_days if judged else False,
            usual_suspects=judged.usual_suspects if judged else None,
        )

    def _part(self, chosen: Mask, streams: Streams) -> HostRate | None:
        part = HostRate.of(streams.where(chosen))
        return part if part.packets >= NOTABLE_SHARE * self.reading.packets else None

    def _exemptions(self) -> Iterator[Finding]:
        policy, streams = self._step.policy, self._streams
        if not policy.protects(self._host.address).all():
            yield Finding("protect", "The host is outside --protect, so it is never a victim.")
        elif policy.ignores_all_of(self._host):
            yield Finding("ignore", "The host is in --ignore, so it is never a victim.")
        else:
            trusted, unwatched = policy.trusts(streams.sources), ~streams.inflow.watched[streams.places]
            if part := self._part(trusted, streams):
                yield Finding("trust", f"{part} come from sources in --trust, and are left out.")
            if part := self._part(unwatched & ~trusted, streams):
                marks = ", ".join(each.traffic.incident for each in policy.expected.within(self._host))
                yield Finding("false alarm", f"{part} are left out, as an operator marked {marks} as false.")

    def _greatest_rise(self) -> Iterator[Finding]:
        if kinds := self._rise.kinds:
            main = max(kinds, key=lambda each: (each.now.above(each.usual).packets, each.now.packets))
            now, usual = rates(main.now.packets, main.now.bits), quantity(main.usual.packets)
            yield Finding(MAIN_KIND, f"{main.kind.name}: {now}, and usually {usual} pkt/s.")

    def _excuses(self) -> Iterator[Finding]:
        """What the model knows of the traffic, by which the rules choose what they count."""
        streams, evidence = self._rise.streams, self._step.evidence
        if part := self._part(streams.wanted, streams):
            yield Finding("answered", f"The host asks for or answers {part}, which most rules leave out.")
        lasting = streams.kind.in_session & streams.one_connection & streams.seen_often & ~streams.wanted
        if part := self._part(lasting, streams):
            yield Finding("transfers", f"{part} are in lasting connections, which most rules leave out.")
        counts, floor = evidence.who.tally.all, self._rise.policy.source_floor
        seen, suspect, unknown = (
            each[self._number] for each in (counts.seen, counts.suspect, counts.unexplained)
        )
        if self._rise.usual_suspects is None and seen >= floor:
            usually, regular = evidence.who.past.mean.suspect[self._number], streams.where(streams.regular)
            yield Finding(
                "no new crowd",
                f"Of {seen:,.0f} sources, {regular.count_sources():,.0f} are regular clients. Weighed by "
                f"suspicion they count as {suspect:,.0f}, and as {unknown:,.0f} without the known crowds. "
                f"Usually they count as {usually:,.0f}. --min-sources needs {floor:,.0f} more.",
            )
        if streams.rate_has_no_past.any():
            yield Finding(
                "warm-up", "Traffic that began in the warm-up has no past, so only plain floods count."
            )

    def _outcome(self, rulings: list[Ruling]) -> Finding:
        incidents = self._step.incidents.open
        # The host's own attack comes after those on its prefixes.
        for attack in reversed(self._attacks):
            if attack.victim in incidents:
                return self._incident(attack, incidents[attack.victim])
        if self._step.screening.left_out[self._number]:
            return Finding("no room", "Too many targets rose in this step, and this one was not judged.")
        if standing := [
            each for victim, each in incidents.items() if victim.overlaps(self._host) and each.announced
        ]:
            onset = standing[0].onset
            return Finding("still open", f"Incident {onset.id} on {onset.victim} has not ended yet.")
        if not any(each.fired for each in rulings):
            return Finding("no alarm", "No rule fired.")
        if not self._rise.streams.fresh.any():
            return Finding("no new records", "Only flows that were exported earlier count, and open nothing.")
        return Finding("a habit", "It repeats a doubt that was reported before, and keeps no incident open.")

    def _incident(self, attack: Attack, incident: Incident) -> Finding:
        inflow, onset = self._step.evidence.inflow, incident.onset
        carpet = "" if attack.victim.is_host else f"It is part of a carpet on {attack.victim}. "
        if incident.announced:
            doubt = f" It is doubtful. {incident.doubt}" if incident.doubt else ""
            cause = "doubtful alarm" if incident.doubt else "alarm"
            return Finding(cause, f"{carpet}It is reported as incident {onset.id}.{doubt}")
        lasted, patience = (inflow.step - onset.step) * inflow.seconds, attack.alarm.patience
        if self._step.incidents.is_full and lasted >= patience:
            return Finding("no room", f"{carpet}Too many larger incidents are open.")
        return Finding(
            "patience",
            f"{carpet}It must go on for {duration(patience)} after its first step to be reported, and has "
            f"for {duration(lasted)}.",
        )
