"""What crosses the border of the protected networks in one step, measured as the incoming traffic is."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ctd_worker.bounds import Shortfall
from ctd_worker.detect.arrays import Mask
from ctd_worker.detect.expected import Expectations
from ctd_worker.detect.measure.exemptions import is_within_its_size
from ctd_worker.detect.measure.inflow import read_inflow
from ctd_worker.detect.measure.long_flows import LONGEST_TIMEOUT_SECONDS, LongFlows
from ctd_worker.detect.measure.paths import NO_PATHS, KnownPaths
from ctd_worker.detect.measure.streams import Streams
from ctd_worker.detect.measure.untimed import Exports
from ctd_worker.detect.networks import is_ipv4
from ctd_worker.detect.policy import Policy
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.steps import rows as layout
from ctd_worker.steps.keys import Indices, Keys, address_keys, may_be_among
from ctd_worker.steps.shedding import NOTHING_SHED, Shedding
from ctd_worker.steps.slab import Slab
from ctd_worker.stored import Part

_WATCH_ALL = Policy(DetectorSettings())


@dataclass(frozen=True)
class Outflow:
    sent: Streams
    """From local hosts to remote ones."""
    exempt: Mask
    """Which of those have a trusted or ignored address at either end, or are expected."""
    received: Streams
    """What comes back to the hosts that send. Empty where only the way out is sampled."""

    @cached_property
    def _by_sender(self) -> tuple[Keys, Indices]:
        order = self.sent.source_keys.argsort(kind="stable")
        return self.sent.source_keys[order], order

    def sent_by(self, sender: np.uint64) -> Indices:
        """The ascending positions in `sent` of one host's streams."""
        keys, order = self._by_sender
        return order[keys.searchsorted(sender) : keys.searchsorted(sender, "right")]

    def without(self, expectations: Expectations) -> Self:
        """With what a host was found to send in a false alarm exempt, wherever it goes."""
        if not expectations:
            return self
        exempt = self.exempt.copy()
        for each in expectations.among(self.sent.source_keys):
            own = self.sent_by(address_keys(each.local.address)[0])
            own = own[np.isin(self.sent.kind.number[own], each.kinds)]
            exempt[own] |= is_within_its_size(Streams(self.sent.inflow, self.sent.places[own]), each.traffic)
        return replace(self, exempt=exempt)


class Border(Part, frozen=True, tag=3):
    """What must be carried from step to step to turn the records that cross the border into rates."""

    long_flows: LongFlows
    exports: Exports
    paths: KnownPaths = NO_PATHS

    @classmethod
    def none(cls) -> Self:
        return cls(LongFlows.none(), Exports.none())

    def restored(self) -> Self:
        return type(self)(self.long_flows.restored(), self.exports, self.paths)

    def measure(
        self, whole: Slab, policy: Policy, settings: DetectorSettings, shortfall: Shortfall
    ) -> tuple[Outflow | None, Self]:
        """The step's outflow, or None if nothing leaves; and the border after the step."""
        places = np.flatnonzero(self._crossing(whole, policy))
        # A remainder does not say who sent it, so each row is only scaled.
        shedding = Shedding(whole.shed, scales=whole.shedding.scales[places]) if whole.shed else NOTHING_SHED
        crossing = Slab(whole.step, len(places), layout.take(whole.rows, places), shedding)
        longest = settings.steps_in(LONGEST_TIMEOUT_SECONDS) + 1
        slab, exports = self.exports.spread(crossing, longest, settings, shortfall)
        flowing, long_flows = self.long_flows.beside([slab], settings, shortfall)
        paths = self.paths.with_slabs([whole])
        after = type(self)(long_flows, exports, paths.only_for(long_flows))
        if not policy.protects(flowing.rows[:, layout.SRC]).any():
            return None, after
        inflow = read_inflow([slab], flowing, _WATCH_ALL, settings.step, paths)
        to_local = policy.protects(inflow.host_addresses)[inflow.hosts]
        sent = Streams(inflow, np.flatnonzero(~to_local & policy.protects(inflow.rows[:, layout.SRC])))
        exempt = policy.exempts(sent.sources) | policy.exempts(sent.destinations)
        return Outflow(sent, exempt, Streams(inflow, np.flatnonzero(to_local))), after

    def _crossing(self, slab: Slab, policy: Policy) -> Mask:
        """The rows that leave, and those that come in and may be answers to them."""
        from_local, to_local = policy.protects(slab.src), policy.protects(slab.dst)
        leaving = from_local & ~to_local & (is_ipv4(slab.src) == is_ipv4(slab.dst))
        senders = np.concatenate([slab.src[leaving], self.long_flows.rows[:, layout.SRC]])
        # A long flow may be exported before the one that it answers.
        may_be_long = (layout.unpack_timing(slab.rows)[0] > 0) | layout.are_untimed(slab.rows)
        may_answer = may_be_long | may_be_among(address_keys(slab.dst), address_keys(senders))
        crossing: Mask = leaving | (to_local & ~from_local & may_answer)
        return crossing
