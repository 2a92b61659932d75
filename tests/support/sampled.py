"""Constructed traffic as a router samples it, and what an event's filters do to it."""

from dataclasses import replace

import numpy as np

from ctd_worker.detect.networks import NetworkTable
from ctd_worker.flows.records import FRAME_BYTES, Flows, mean_sizes
from tests.support.traffic import SERVER, Traffic, block

ACK, PUSH, SYN_FLAG = 0x10, 0x18, 0x02


class Sampled(Traffic):
    """One packet in `rate` is seen. Methods return their flows; a size may be a range."""

    def __init__(self, rate=2000, step=5.0, seed=0):
        super().__init__(step, seed)
        self.rate = rate

    def spray(self, sources, target, start, end, pps, size, **fields):
        """A record for each sampled packet, as in sFlow. With None for `sources`, each has a new one."""
        count = self.rng.poisson(pps * (end - start) / self.rate)
        picks = self.rng.integers(0, max(count, 1) if sources is None else len(sources), count)
        senders = self.pool(count) if sources is None else sources[picks]
        # A port for each source stands for a connection.
        fields = {name: value[picks] if np.ndim(value) else value for name, value in fields.items()}
        sizes = self.rng.integers(np.min(size), np.max(size) + 1, count)
        times = self.rng.uniform(start, end, count)
        return self.add(times, senders, target, size=sizes, sampling_rate=self.rate, **fields)

    def cached(self, sources, target, start, end, pps, size, timeout=60, **fields):
        """A flow from each source, exported every `timeout` seconds, as in NetFlow."""
        ports, laps = self.ports(len(sources)), []
        for began in np.arange(start, end, timeout):
            seconds = min(timeout, end - began)
            packets = np.maximum(self.rng.poisson(pps * seconds / self.rate / len(sources), len(sources)), 1)
            lap = {"sport": ports, "dport": 30_000, "packets": packets, "duration": seconds} | fields
            times = began + seconds + self.rng.uniform(0, 1, len(sources))
            laps.append(self.add(times, sources, target, size=size, sampling_rate=self.rate, **lap))
        return Flows.concatenate(laps)

    def read_from_headers(self, flows):
        """The latest `flows` again, from an exporter whose ports and flags of 0 are real."""
        known = np.ones(len(flows), bool)
        self.parts[-1] = replace(flows, has_ports=known, has_flags=known & (flows.proto == 6))
        return self.parts[-1]

    def export_frames(self, overhead):
        """Turn the packets so far into samples of Ethernet frames, which add `overhead` bytes and padding."""
        flows = self.flows()
        size = (np.maximum(flows.size, 46) + overhead).astype(np.uint16)
        framing = np.full(len(flows), FRAME_BYTES, np.uint8)
        self.parts = [replace(flows, size=size, bytes=flows.packets * size, framing=framing)]

    def export_flows(self, timeout=10):
        """Turn the packets so far into a flow cache's records, which give only totals."""
        flows = self.flows()
        lap = flows.ts // timeout
        keys = np.column_stack(
            [flows.src[:, 1], flows.dst[:, 1], flows.sport, flows.dport, lap.astype(np.uint64)]
        )
        _, first, record = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        packets, octets = (np.bincount(record.ravel(), each) for each in (flows.packets, flows.bytes))
        totals = {"packets": packets, "bytes": octets, "size": mean_sizes(octets, packets)}
        times = {"ts": (lap[first] + 1) * timeout + 1, "duration": np.full(len(first), float(timeout))}
        self.parts = [replace(flows.take(first), averaged=packets > self.rate, **totals, **times)]

    def ports(self, count):
        return self.rng.integers(32768, 61000, count)

    def visitors(self, target, start, end, pps, sources=None, packets_each=80):
        """Web traffic: connections that open, ask and acknowledge."""
        web = {"proto": 6, "dport": 443}
        return Flows.concatenate(
            [
                self.spray(sources, target, start, end, pps / packets_each, 60, tcp_flags=SYN_FLAG, **web),
                self.spray(sources, target, start, end, 0.25 * pps, (120, 800), tcp_flags=PUSH, **web),
                self.spray(sources, target, start, end, 0.75 * pps, (40, 64), tcp_flags=ACK, **web),
            ]
        )

    def players(self, target, start, end, count=60):
        """A game's clients, at 60 packets/s each."""
        return self.spray(
            self.pool(count), target, start, end, 60 * count, (60, 220), sport=self.ports(count), dport=30_000
        )

    def hoster(self, end):
        """A web server at `SERVER`, and quieter neighbours."""
        self.visitors(block("192.0.2.100", 20), 0, end, 4000)
        return self.visitors(SERVER, 0, end, 4000)


def dropped(filters, flows):
    """The share of the packets that a router would match. A record stands for packets of its mean size."""
    ported = np.isin(flows.proto, (6, 17))
    later = (ported & ~flows.has_ports) | (flows.proto == 44)
    matched = np.zeros(len(flows), bool)
    for rule in filters:
        match = (flows.proto == rule.protocol) | (rule.protocol is None)
        columns = (flows.sport, flows.dport, flows.bytes / flows.packets)
        for values, span in zip(
            columns, (rule.source_ports, rule.destination_ports, rule.packet_bytes), strict=True
        ):
            match &= (span[0] <= values) & (values <= span[1]) if span else True
        match &= ported & ~later if rule.source_ports or rule.destination_ports else True
        if asked := (rule.tcp_flags_set or 0) | (rule.tcp_flags_clear or 0):
            match &= (flows.proto == 6) & ~later & (flows.tcp_flags & asked == (rule.tcp_flags_set or 0))
        match &= later if rule.fragment else True
        match &= NetworkTable(rule.sources).match(flows.src) >= 0 if rule.sources else True
        matched |= match
    return flows.packets[matched].sum() / flows.packets.sum()
