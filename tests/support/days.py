"""Several days of constructed traffic, of which only the same part of each is seen."""

from tests.support.sampled import Sampled
from tests.support.traffic import SERVER, block, seconds

DAY, HOUR = 86_400, 3600
TUNNEL = {"size": (1420, 1480), "sport": 51_820, "dport": 51_820}


class Days(Sampled):
    """The worker runs for the first `hours` of each day, beside a small web server."""

    def __init__(self, days, hours=0.8, rate=4000, seed=0, step=5.0):
        super().__init__(rate, step, seed)
        for day in range(days):
            self.visitors(SERVER, day * DAY, day * DAY + hours * HOUR, 3000)

    def ramp(self, sources, target, start, end, pps, size, **fields):
        """From nothing to `pps`, a little faster each minute."""
        for minute in range(int(start), int(end), 60):
            self.spray(
                sources, target, minute, minute + 60, pps * (minute - start) / (end - start), size, **fields
            )

    def peer(self, number=1):
        return block(f"100.64.0.{number}")


def story(events):
    """Each incident's events, in the order in which they began."""
    incidents = {}
    for event in events:
        incidents.setdefault(event.id, []).append(event)
    return list(incidents.values())


def day_of(event):
    return int(seconds(event.time) // DAY)


def acted_on(events):
    """The filters that are safe, or would be but for a doubt."""
    return [rule for event in events for rule in event.filters if rule.safe or rule.safe_if_attack]
