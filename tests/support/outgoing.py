"""Constructed traffic that leaves a hoster's network."""

from dataclasses import replace

import numpy as np

from ctd_worker.detect.networks import Network
from tests.support.sampled import Sampled
from tests.support.traffic import block

LOCAL = ("192.0.2.0/24", "2001:db8:1::/48")
HOST, HOST_6, TARGET, TARGET_6 = "192.0.2.66", "2001:db8:1::66", "203.0.113.9", "2a00:1:2::9"
WATCHED = {"protect": LOCAL, "outbound": True}


class Hoster(Sampled):
    def __init__(self, end, rate=2000, **options):
        """A web server answers its visitors all the time."""
        super().__init__(rate, **options)
        self.out("192.0.2.10", self.pool(500), 0, end, 4000, (52, 1500), proto=6, sport=443, tcp_flags=0x18)

    def out(self, host, target, start, end, pps, size, **fields):
        """As `spray`, from one host. A `target` that is a prefix stands for random addresses in it."""
        if isinstance(target, str) and "/" in target:
            target = self.within(target, 100_000)
        return self.spray(block(host), target, start, end, pps, size, **fields)

    def within(self, prefix, count):
        network = Network.parse(prefix)
        addresses, bits = network.address.repeat(count, axis=0), 128 - network.length
        addresses[:, 0] += self.rng.integers(0, 1 << max(bits - 64, 0), count, np.uint64)
        addresses[:, 1] += self.rng.integers(0, 1 << min(bits, 64), count, np.uint64)
        return addresses

    def connections(self, host, peers, start, end, pps, size, *, sport=None, dport=None, **fields):
        """A connection to each of the `peers`, whose ports are drawn once unless they are given."""
        flows = self.spray(peers, host, start, end, pps, size, **fields, **self._ends(peers, dport, sport))
        self.parts[-1] = replace(flows, src=flows.dst, dst=flows.src, sport=flows.dport, dport=flows.sport)
        return self.parts[-1]

    def _ends(self, peers, sport, dport):
        return {"sport": sport or self.ports(len(peers)), "dport": dport or self.ports(len(peers))}

    def outgoing(self, **options):
        return [event for event in self.events(**WATCHED | options) if event.direction == "outgoing"]
