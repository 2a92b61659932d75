"""Each victim's incidents of the last week: how often the like has come, and what stayed in doubt."""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from ctd_worker.bounds import Bound, Shortfall
from ctd_worker.detect.arrays import unique
from ctd_worker.detect.incidents.profile import NO_PEERS, Profile
from ctd_worker.detect.networks import Network
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.stored import Part

MAX_SERIES = 2000
WEEK_SECONDS = 7 * 24 * 3600.0 + 3600.0
"""With an hour to spare, so that what comes once a week is seen to recur."""
MORE_SENDERS = 3.0
"""An incident is unlike one from a few steady senders if it has over this many times as many."""

_MOST_BEGINNINGS = 1000
_MOST_PEERS = 256
_network = lru_cache(MAX_SERIES)(Network.parse)


class Series(Part, frozen=True, tag=3):
    """Like incidents of one victim that have ended."""

    victim: str
    doubtful: bool
    """They stayed so to their ends."""
    profile: Profile
    began: list[int]
    """The first step of each."""


class History:
    def __init__(self, settings: DetectorSettings, stored: Iterable[Series], shortfall: Shortfall) -> None:
        self._shortfall = shortfall
        self._week = settings.steps_in(WEEK_SECONDS)
        self.series = list(stored)
        """The one that came last is last."""

    def like(self, victim: str, profile: Profile, sources: int, step: int) -> list[Series]:
        """The series that an incident with this traffic, and so many sources so far, is like."""
        return [
            each
            for each in self._of(victim, step)
            if each.profile.sort == profile.sort and not 0 < MORE_SENDERS * len(each.profile.peers) < sources
        ]

    def count(self, series: Iterable[Series], step: int) -> int:
        """Their incidents in the week up to `step`."""
        return sum(step - began <= self._week for each in series for began in each.began)

    def doubts(self, victim: str, step: int) -> list[Profile]:
        """The victim's traffic of the last week that raised an alarm, and may have been wanted."""
        return [each.profile for each in self._of(victim, step) if each.doubtful]

    def doubts_within(self, prefix: Network, step: int) -> list[Profile]:
        """The same of all the hosts and narrower prefixes in a prefix."""
        lately = (each for each in self.series if each.doubtful and step - each.began[-1] <= self._week)
        return [each.profile for each in lately if prefix.is_wider_than(_network(each.victim))]

    def add(self, victim: str, doubtful: bool, profile: Profile, began: int) -> None:
        def identity(doubt: bool, traffic: Profile) -> object:
            return doubt, traffic.sort, bool(len(traffic.peers))

        steps = [began]
        for each in self._of(victim, began):
            if identity(each.doubtful, each.profile) == identity(doubtful, profile):
                self.series = [other for other in self.series if other is not each]
                peers = (
                    unique(np.append(each.profile.peers, profile.peers)) if len(profile.peers) else NO_PEERS
                )
                peers = peers if len(peers) <= _MOST_PEERS else profile.peers
                profile = profile.joined_by(each.profile.peaks, peers)
                steps = [*(step for step in each.began if began - step <= self._week), began]
        current = [each for each in self.series if began - each.began[-1] <= self._week]
        self._shortfall[Bound.EARLIER_INCIDENTS] += len(current) >= MAX_SERIES
        self.series = [*current, Series(victim, doubtful, profile, steps[-_MOST_BEGINNINGS:])][-MAX_SERIES:]

    def _of(self, victim: str, step: int) -> list[Series]:
        return [each for each in self.series if each.victim == victim and step - each.began[-1] <= self._week]
