"""Generated flows for the detector's tests. Times are seconds from `EPOCH`."""

from dataclasses import replace
from datetime import datetime

import numpy as np

from ctd_worker.detect.factory import make_detector
from ctd_worker.detect.networks import Network
from ctd_worker.detect.policy import Policy
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.flows.addresses import format_addresses
from ctd_worker.flows.records import Flows, mean_sizes
from ctd_worker.kafka.state.codec import decode_state, encode_state
from ctd_worker.steps.slab import merge, split_steps

DEFAULT_POLICY = Policy(DetectorSettings())
EPOCH = 1_700_000_400
SERVER, OTHER, THIRD = "192.0.2.10", "198.51.100.20", "203.0.113.30"

WEB = {"proto": 6, "dport": 443, "tcp_flags": 0x1B, "packets": 10, "size": 400}
SYN = {"proto": 6, "dport": 443, "tcp_flags": 0x02, "size": 44}
NTP = {"proto": 17, "sport": 123, "packets": 4, "size": 468}
DNS = {"proto": 17, "sport": 53, "packets": 2, "size": 1400}
BARE = {"proto": 0, "sport": 0, "dport": 0, "size": 0}


def block(network, count=1):
    """The first `count` addresses of a network, or the one of a host."""
    first = Network.parse(network).address.repeat(count, axis=0)
    first[:, 1] += np.arange(count, dtype=np.uint64)
    return first


def names(addresses):
    return set(format_addresses(addresses))


class Traffic:
    """A growing list of flows, and the events that a detector makes of them."""

    def __init__(self, step=5.0, seed=0):
        self.step = step
        self.rng = np.random.default_rng(seed)
        self.parts = []

    def pool(self, count, *, ipv6=False):
        """Addresses scattered over the Internet."""
        addresses = block("2001:db8::" if ipv6 else "11.0.0.0", count)
        if ipv6:
            addresses[:, 0] += self.rng.integers(0, 2**32, count, np.uint64)
        else:
            addresses[:, 1] += self.rng.integers(0, 2**31, count, np.uint64)
        return addresses

    def send(self, sources, target, start, end, each_step=None, **fields):
        """In every step, `each_step` of the `sources` (all by default) send one flow.

        With None for `sources`, every flow has a new one. `each_step` may be a function of the time.
        `target` is an address as text, or an array from which each flow draws one.
        """
        times, senders = [], []
        for time in np.arange(start, end, self.step):
            count = int(each_step(time) if callable(each_step) else each_step or len(sources))
            senders.append(self.pool(count) if sources is None else self.rng.permutation(sources)[:count])
            times.append(time + self.rng.uniform(0, self.step * 0.99, len(senders[-1])))
        return self.add(np.concatenate(times), np.concatenate(senders), target, **fields)

    def add(self, times, src, target, *, packets=1, size=100, duration=0.0, sampling_rate=1.0, **service):
        """One flow from each of `src`. Ports that are not given are random; `size` is that of a packet."""
        count = len(src)
        dst = block(target) if isinstance(target, str) else target

        def column(value, dtype):
            return np.broadcast_to(value, count).astype(dtype)

        def port(name):
            return column(service.get(name, self.rng.integers(32768, 61000, count)), np.uint16)

        scaled = column(packets, float) * sampling_rate
        flows = Flows(
            ts=column(times, float) + EPOCH,
            duration=column(duration, float),
            src=src,
            dst=dst[self.rng.integers(0, len(dst), count)],
            packets=scaled,
            bytes=scaled * size,
            sampling_rate=column(sampling_rate, float),
            proto=column(service.get("proto", 17), np.uint8),
            sport=port("sport"),
            dport=port("dport"),
            tcp_flags=column(service.get("tcp_flags", 0), np.uint8),
            origin=np.arange(count),
        )
        self.parts.append(flows)
        return flows

    def reverse(self, flows, *, mirror=False, **changes):
        """The other direction of each flow, with some columns set to a value. A `mirror` keeps the bytes."""
        back = replace(flows, src=flows.dst, dst=flows.src, sport=flows.dport, dport=flows.sport)
        back = back if mirror else replace(back, bytes=flows.packets * 72)
        changed = {name: np.full_like(getattr(flows, name), value) for name, value in changes.items()}
        back = replace(back, **changed)
        self.parts.append(
            replace(back, size=mean_sizes(back.bytes, back.packets), has_flags=back.tcp_flags > 0)
        )

    def serve(self, end, server=SERVER, *, clients=60, each_step=30, newcomers=3, **fields):
        """A web server with regular clients and a few strangers. Returns the regulars."""
        regulars = self.pool(clients)
        self.send(regulars, server, 0, end, each_step, **(WEB | fields))
        if newcomers:
            self.send(None, server, 0, end, newcomers, **(WEB | fields))
        return regulars

    def flows(self):
        return Flows.concatenate(self.parts)

    def slabs(self, max_pairs=250_000, protects=None):
        return [merge([part], max_pairs, protects) for part in split_steps(self.flows(), self.step)]

    def events(self, **options):
        settings = DetectorSettings(step=self.step, **options)
        detector, policy = make_detector(settings), Policy(settings)
        return feed(detector, self.slabs(settings.max_pairs, policy.protects), policy) + detector.catch_up(
            policy
        )


def feed(detector, slabs, policy=DEFAULT_POLICY):
    return [event for slab in slabs for event in detector.update(slab, policy)]


def starts(events):
    return [event for event in events if event.event == "start"]


def victims(events):
    return [event.victim for event in starts(events)]


def named(events):
    return {attacker for event in events for attacker in event.attackers}


def assert_named(events, attackers):
    """Nobody else is named, and nearly all of them are, or as many as an event lists."""
    assert named(events) <= names(attackers)
    assert len(named(events)) >= 0.95 * min(len(names(attackers)), 1000)


def restored(state):
    return decode_state(encode_state(state))


def seconds(text):
    return datetime.fromisoformat(text).timestamp() - EPOCH
