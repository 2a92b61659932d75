"""The paper's Table 4: constructed attacks in a traffic tensor, found by `--detector paper`."""

from ipaddress import IPv4Address

import numpy as np

from ctd_worker.detect.factory import make_detector
from ctd_worker.detect.policy import Policy
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.flows.addresses import parse_addresses
from ctd_worker.flows.records import Flows
from ctd_worker.steps.slab import merge, split_steps
from scripts.paper.measure import print_table

PAPERS_F1 = {1: 1.0, 3: 1.0, 5: 0.931, 7: 0.921}
INTENSITIES = (10, 30, 100, 1000)
"""Packets from each attacker, all in one step."""
ATTACKING_SHARE = 0.2

_FIRST_SOURCE, _FIRST_DESTINATION = IPv4Address("198.18.0.1"), IPv4Address("198.19.0.1")


class Trace:
    """A source × destination × time tensor of packet counts, as the worker's slabs."""

    def __init__(self, tensor):
        self._shape = tensor.shape
        self._settings = DetectorSettings(detector="paper")
        self._slabs = {part.step: self._merge([part]) for part in self._parts(*tensor.coords, tensor.data)}

    def victims(self, attacks=0, packets=0, seed=0):
        """Add attacks, each on a random destination in a random step. Returns (attacked, named)."""
        rng = np.random.default_rng([seed, attacks])
        sources, destinations, steps = self._shape
        size = max(1, round(ATTACKING_SHARE * sources))
        slabs = dict(self._slabs)
        attacked = rng.choice(destinations, attacks, replace=False).tolist()
        for victim in attacked:
            step = int(rng.integers(steps))
            bots = rng.choice(sources, size, replace=False)
            parts = self._parts(bots, *(np.full(size, value) for value in (victim, step, float(packets))))
            slabs[step] = self._merge([*parts, slabs[step]] if step in slabs else parts)
        settings = DetectorSettings(detector="paper", seed=seed)
        detector, policy = make_detector(settings), Policy(settings)
        named = {event.victim for step in sorted(slabs) for event in detector.update(slabs[step], policy)}
        return {str(_FIRST_DESTINATION + victim) for victim in attacked}, named

    def _merge(self, parts):
        return merge(parts, self._settings.max_pairs)

    def _parts(self, sources, destinations, steps, packets):
        count = len(packets)
        flows = Flows(
            ts=(steps + 0.5) * self._settings.step,
            duration=np.zeros(count),
            src=parse_addresses([str(_FIRST_SOURCE + index) for index in sources.tolist()]),
            dst=parse_addresses([str(_FIRST_DESTINATION + index) for index in destinations.tolist()]),
            packets=packets,
            bytes=np.zeros(count),
            sampling_rate=np.ones(count),
            proto=np.zeros(count, np.uint8),
            sport=np.zeros(count, np.uint16),
            dport=np.zeros(count, np.uint16),
            tcp_flags=np.zeros(count, np.uint8),
            origin=np.arange(count),
        )
        return split_steps(flows, self._settings.step)


def score(trials):
    """Recall, precision and F1 of the victims, pooled over (attacked, named) trials."""
    found = sum(len(attacked & named) for attacked, named in trials)
    attacks, alarms = (sum(map(len, sets)) for sets in zip(*trials, strict=True))
    return found / attacks, found / max(alarms, 1), 2 * found / (attacks + alarms)


def detect_injected_attacks(tensor, repeats):
    trace = Trace(tensor)
    rows = []
    for attacks, papers_f1 in PAPERS_F1.items():
        results = [
            score([trace.victims(attacks, packets, seed) for seed in range(repeats)])
            for packets in INTENSITIES
        ]
        cells = [f"{f1:.3f} ({recall:.2f}, {precision:.2f})" for recall, precision, f1 in results]
        rows.append([attacks, f"{papers_f1:.3f}", *cells])
    print_table(
        f"F1 (recall, precision) of `--detector paper`; victims with no attack: {len(trace.victims()[1])}",
        ["Attacks", "The paper's F1", *(f"{packets:,} packets" for packets in INTENSITIES)],
        rows,
    )
