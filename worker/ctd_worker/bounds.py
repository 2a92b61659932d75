"""Every bound on memory and work that traffic can reach, and what is given up at it."""

from collections import Counter
from enum import Enum
from typing import Literal

Loss = Literal["verdicts", "detail"]
"""`verdicts` where an attack may go unreported. Bounds that cost only `detail` are often full on a large
network."""


class Bound(Enum):
    """The name, in lower case, is the label in `ctd_bound_reached_total`."""

    PAIRS = (
        "verdicts",
        "a step had more pairs than --max-pairs, so its lighter rows were sampled and small attacks may be "
        "missed; set --protect, or raise --max-pairs",
    )
    OPEN_ROWS = (
        "verdicts",
        "closed steps early, as open ones held too many pairs: lower --lateness or --max-pairs, or look for "
        "a partition or bucket worker that is behind",
    )
    RISES = ("verdicts", "too many targets rose in one step, so the smallest were neither judged nor learned")
    INCIDENTS = ("verdicts", "too many incidents are open, so the smallest attacks are not reported")
    INCIDENT_SERIES = (
        "verdicts",
        "too many incidents are open for each to have metrics and an alert; `ctd-worker status` lists all",
    )
    ROSTERS = ("detail", "very many incidents are open, so the smaller new ones list fewer attackers")
    EXPORTERS = ("verdicts", "too many exporters send records, so the silences of some will go unnoticed")
    SILENCES = (
        "detail",
        "too many exporters have fallen silent one after another, so the usual traffic of the lightest fades",
    )
    FEEDS = (
        "verdicts",
        "too many exporters on one partition have wrong clocks or flow caches, so some of their records may "
        "be late; key the collector's messages by exporter, over more partitions",
    )
    EXPORTER_SERIES = ("detail", "there are too many exporters, so the newest have no metrics of their own")
    LONG_FLOWS = ("detail", "too many long flows run, so the slowest count only in the step of their record")
    UNTIMED_STREAMS = (
        "detail",
        "too many heavy records lack a duration, so the lighter ones are spread over the usual interval",
    )
    PATHS = (
        "detail",
        "too many streams enter by several paths, so ingress is estimated from a sample of them",
    )
    INTERFACE_NAMES = ("detail", "too many interfaces have names in place of indexes, so some are not named")
    CROWDS = ("detail", "too many hosts have crowds, so the smaller crowds count as unknown")
    USUAL_RATES = ("detail", "the memory of usual rates is full, and forgets the quietest; set --protect")
    USUAL_SOURCES = ("detail", "the memory of usual sources is full, and forgets the quietest; set --protect")
    USUAL_SENDING = ("detail", "the memory of what local hosts send is full, and forgets the quietest")
    CLIENTS = ("detail", "the memory of regular clients is full, and forgets those that were seen once")
    WEEK = (
        "detail",
        "the week's memory is full, and leaves out the slowest traffic: set --protect so that it holds only "
        "your own hosts, or divide them among more detectors",
    )
    CUSTOMER_NAMES = ("detail", "a carpet covers too many customers, so its events name only the first")
    FALSE_ALARMS = (
        "detail",
        "too many false alarms are in force, so the oldest are not heeded; undo some, and raise floors",
    )
    EARLIER_INCIDENTS = ("detail", "the memory of earlier incidents is full, and forgets the oldest")
    UNRECORDED_ACTIONS = ("detail", "too many actions wait for the actions topic, so new ones go unrecorded")

    def __init__(self, loss: Loss, warning: str) -> None:
        self.loss, self.warning = loss, warning

    @property
    def label(self) -> str:
        return self.name.lower()


Shortfall = Counter[Bound]
"""How many things each bound had no room for. The core counts in one, since it neither logs nor exports."""
