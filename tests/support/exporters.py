"""Constructed exporters with clocks and flow caches, and their records in the order in which they arrive."""

from dataclasses import dataclass, replace

import numpy as np

from ctd_worker.flows.exporters import identify
from ctd_worker.flows.records import Flows
from tests.support.traffic import EPOCH, SERVER, Traffic

VICTIM = "203.0.113.77"
SAMPLING = 1000
LAGS = {
    "inactive timeout": lambda ts, rng: np.full(len(ts), 15.0),
    "both timeouts": lambda ts, rng: rng.choice([0.0, 15.0], len(ts)),
    "any lag up to the lateness": lambda ts, rng: rng.uniform(0, 10, len(ts)),
    "short timeout": lambda ts, rng: rng.uniform(1, 3, len(ts)),
    "a burst every 10 s": lambda ts, rng: -ts % 10,
    "a burst every minute": lambda ts, rng: -ts % 60,
}
"""How long a flow cache may hold the records that end at these times."""


@dataclass
class Exporter:
    """It sees 20 samples a second of a server's sessions. Times are seconds after `epoch`."""

    name: str
    lag: str | None = None
    """One of LAGS for a flow cache; None for sFlow."""
    slow_by: object = 0
    """Seconds, or a function of the times."""
    begins: float = 0
    flood: tuple[float, float, float] | None = None
    """The start, end and packets/s of an NTP reflection at VICTIM."""

    def flows(self, end, seed):
        """With their true times."""
        traffic = Traffic(step=1, seed=seed)
        session = {"proto": 6, "dport": 443, "tcp_flags": 0x10, "size": 400, "sampling_rate": SAMPLING}
        traffic.send(traffic.pool(200), SERVER, self.begins, end, 20, **session)
        if self.flood:
            start, stop, rate = self.flood
            reflection = {"proto": 17, "sport": 123, "size": 468, "sampling_rate": SAMPLING}
            traffic.send(traffic.pool(900), VICTIM, start, stop, rate / SAMPLING, **reflection)
        flows, (key, name) = traffic.flows(), identify(self.name)
        flows = flows.take(np.argsort(flows.ts))
        if self.lag:
            flows = replace(flows, duration=0.5 * (traffic.rng.random(len(flows)) < 0.3))
        lags = LAGS[self.lag](flows.ts - EPOCH, traffic.rng) if self.lag else 0
        exporter = np.full(len(flows), key, np.uint32)
        return replace(flows, received=flows.ts + lags, exporter=exporter, exporter_names={key: name})

    def stated(self, end, seed):
        flows = self.flows(end, seed)
        wrong = self.slow_by(flows.ts - EPOCH) if callable(self.slow_by) else self.slow_by
        return replace(flows, ts=flows.ts - wrong)


def arriving(exporters, end, epoch=EPOCH):
    """All that the collector has received by `end`, and each record's place in `exporters`."""
    parts = [exporter.stated(end, seed) for seed, exporter in enumerate(exporters)]
    flows, owners = Flows.concatenate(parts), np.repeat(np.arange(len(parts)), list(map(len, parts)))
    order = np.argsort(flows.received, kind="stable")
    order = order[flows.received[order] <= EPOCH + end]
    flows, shift = flows.take(order), epoch - EPOCH
    return replace(flows, ts=flows.ts + shift, received=flows.received + shift), owners[order]
