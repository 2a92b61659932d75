"""An event's table of what the victim receives, now and before the incident."""

import numpy as np

from ctd_worker.detect.arrays import largest, ratio, unique
from ctd_worker.detect.baselines.peaks import Peaks
from ctd_worker.detect.baselines.usual_rates import UsualMix
from ctd_worker.detect.events import AttackKind, MixEntry
from ctd_worker.detect.measure.streams import Streams
from ctd_worker.detect.measure.traits import kind_of

_ENTRIES = 8


def tabulate_mix(received: Streams, usual_mix: UsualMix) -> list[MixEntry]:
    """The kinds that have the largest shares now or had them before, the heaviest of now first."""
    kinds = unique(np.append(received.kind.number, usual_mix.kinds))
    now = received.rates.summed_by(kinds.searchsorted(received.kind.number), len(kinds))
    usual = usual_mix.by_kind.summed_by(kinds.searchsorted(usual_mix.kinds), len(kinds))
    shares = np.maximum(ratio(now.packets, now.packets.sum()), ratio(usual.packets, usual.packets.sum()))
    main = sorted(largest(shares, _ENTRIES).tolist(), key=lambda place: -now.packets[place])
    return [
        MixEntry(
            traffic=kind_of(int(kinds[place])).name,
            packets_per_second=float(now.packets[place].round(1)),
            bits_per_second=float(now.bits[place].round(1)),
            usual_packets_per_second=float(usual.packets[place].round(1)),
            usual_bits_per_second=float(usual.bits[place].round(1)),
        )
        for place in main
    ]


def list_kinds(peaks: Peaks) -> list[AttackKind]:
    """The heaviest first."""
    return [
        AttackKind(
            traffic=kind_of(int(peaks.kinds[place])).name,
            number=int(peaks.kinds[place]),
            peak_packets_per_second=float(peaks.packets[place].round(1)),
            packet_bytes=(int(peaks.smallest[place]), int(peaks.largest[place])),
        )
        for place in np.argsort(-peaks.packets, kind="stable")
    ]
