"""Why what a local host sent in one step did or did not raise an alarm."""

import numpy as np

from ctd_worker.detect.measure.streams import Streams
from ctd_worker.detect.networks import Network
from ctd_worker.detect.outbound.floods import Flood
from ctd_worker.detect.witness import OutgoingStep
from ctd_worker.report.explanation.findings import Finding, amount
from ctd_worker.report.explanation.incoming import NOTABLE_SHARE
from ctd_worker.report.explanation.rises import HostRate
from ctd_worker.report.wording import duration
from ctd_worker.steps.keys import address_keys


class Emission:
    """One local host in one step."""

    def __init__(self, host: Network, step: OutgoingStep) -> None:
        sent, own = step.outflow.sent, step.outflow.sent_by(address_keys(host.address)[0])
        self._streams, self._exempt = Streams(sent.inflow, sent.places[own]), step.outflow.exempt[own]
        self.reading = HostRate.of(self._streams)
        self._sums = sorted((each for each in step.sums if each.sender == host), key=lambda each: -each.level)
        self._incidents = [each for (sender, _), each in step.incidents.items() if sender == host]

    @property
    def stood_out(self) -> bool:
        return any(each.level >= 1 for each in self._sums)

    def findings(self) -> list[Finding]:
        """The last is the outcome."""
        streams, least = self._streams, NOTABLE_SHARE * self.reading.packets
        notable = [
            each for each in self._sums if each.level >= 1 or HostRate.of(each.streams).packets >= least
        ]
        findings = list(map(_weighed, notable))
        signed = np.isin(streams.places, [place for each in self._sums for place in each.streams.places])
        if (exempt := HostRate.of(streams.where(self._exempt))).packets >= least:
            why = "have an end in --trust or --ignore, or are like an alarm that was marked as false"
            findings.append(Finding("left out", f"{exempt} {why}."))
        if (rest := HostRate.of(streams.where(~signed & ~self._exempt))).packets >= least:
            why = "look like a service's traffic, transfers or answers, or are too little to look at"
            findings.append(Finding("no sign of a flood", f"{rest} {why}."))
        return [*findings, self._outcome()]

    def _outcome(self) -> Finding:
        if self._incidents:
            named = ", ".join(f"incident {each.id} on {each.victim}" for each in self._incidents)
            cause = "doubtful alarm" if all(each.doubt for each in self._incidents) else "alarm"
            return Finding(cause if self.stood_out else "still open", f"It is reported as {named}.")
        if not self.stood_out:
            return Finding("no alarm", "Nothing is over its limit.")
        main = self._sums[0]
        if main.steps_near > main.patience:
            return Finding("no room", "Too many larger incidents are open.")
        needed, lasted = (
            duration(each * main.streams.inflow.seconds) for each in (main.patience, main.steps_near - 1)
        )
        return Finding("patience", f"It must go on for {needed} after its first step, and has for {lasted}.")


def _weighed(flood: Flood) -> Finding:
    excess = flood.excess
    if flood.level >= 1:
        cause = "over its limit"
    else:
        cause = "within the sampling error" if excess.measured >= excess.limit else "under its limit"
    measured, limit = amount(excess.measured, excess.unit), amount(excess.limit, excess.unit)
    return Finding(cause, f"{excess.traffic}: {measured}. The limit, by the host's floor, is {limit}.")
