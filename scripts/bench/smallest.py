#!/usr/bin/env python3
"""Find the smallest constructed flood of each kind that raises an alarm, and print a Markdown table.

Run it as `python -m scripts.bench.smallest`. The victim is a web server that receives 4,000 packets/s.
"""

import statistics

from tests.support.sampled import ACK, SYN_FLAG, Sampled
from tests.support.traffic import SERVER, block, seconds, starts

SAMPLING_RATES = (1000, 4096, 8192)
SEEDS = (0, 1, 2)
LADDER_PPS = [1000 * step * decade for decade in (1, 10, 100) for step in (2, 3, 5, 7, 10, 15)]
BEGINS, ENDS = 300, 360
WEB = {"proto": 6, "dport": 443}

# The number of sources (None: each packet forges one), the target, the packet's size and its fields.
FLOODS = {
    "NTP reflection": (1000, SERVER, 468, {"sport": 123}),
    "UDP from five servers": (5, SERVER, 1400, {"dport": 30_000}),
    "UDP from one server": (1, SERVER, 1400, {"sport": 40_000, "dport": 30_000}),
    "Spoofed SYN flood": (None, SERVER, 60, {"tcp_flags": SYN_FLAG, **WEB}),
    "Spoofed ACK flood": (None, SERVER, 40, {"tcp_flags": ACK, **WEB}),
    "DNS reflection over a /24": (1000, block("198.18.0.0", 256), 1400, {"sport": 53}),
    "DNS reflection over a /16": (1000, block("198.18.0.0", 65_536), 1400, {"sport": 53}),
}


def delay(flood, pps, rate, seed):
    """Seconds from the first packet to the end of the step that raises the alarm; None for a miss."""
    sources, target, size, fields = flood
    traffic = Sampled(rate, seed=seed)
    traffic.hoster(ENDS)
    traffic.spray(sources and traffic.pool(sources), target, BEGINS, ENDS, pps, size, **fields)
    found = starts(traffic.events())
    return seconds(found[0].time) - BEGINS if found else None


def smallest(flood, rate):
    for pps in LADDER_PPS:
        delays = []
        while len(delays) < len(SEEDS) and None not in delays:
            delays.append(delay(flood, pps, rate, SEEDS[len(delays)]))
        if None not in delays:
            megabits = pps * flood[2] * 8 / 1e6
            return f"{pps // 1000} kpps, {megabits:,.0f} Mbit/s, {statistics.median(delays):.0f} s"
    return "not found"


def main():
    print("| Flood | " + " | ".join(f"Sampled 1:{rate:,}" for rate in SAMPLING_RATES) + " |")
    print("|---" * (1 + len(SAMPLING_RATES)) + "|")
    for name, flood in FLOODS.items():
        print(
            f"| {name} | " + " | ".join(smallest(flood, rate) for rate in SAMPLING_RATES) + " |", flush=True
        )


if __name__ == "__main__":
    main()
