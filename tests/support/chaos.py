"""Feeds a topic in slices while killing its worker, and restarting its broker, at random moments."""

import random
import time

from tests.support.rig import NEVER_IDLE, QUICK_TAKEOVER

_FLAGS = ("--from-beginning", *NEVER_IDLE, *QUICK_TAKEOVER)
_CADENCES = ((), ("--commit-interval", "50ms"))
"""Workers take turns to leave a journal behind, and to be killed among many snapshots."""


def torment(rig, lines, *, kills, outages=0, outage=None, seed=0, say=lambda _: None):
    """`outage(n)` takes the broker down and up for the nth time. Ends with a run to the topic's end."""
    rng = random.Random(seed)
    with_outage = sorted(rng.sample(range(kills), outages))
    for life in range(kills):
        batch = lines[life * len(lines) // kills : (life + 1) * len(lines) // kills]
        rig.feed(batch[: len(batch) // 2])
        worker = rig.start(*_FLAGS, *_CADENCES[life % 2])
        worker.wait_for_log("active for shard", timeout=120)
        rig.feed(batch[len(batch) // 2 :])
        if life in with_outage:
            outage(with_outage.index(life))
            worker.wait_for(lambda: rig.lag() == 0, "the same process to catch up", timeout=180)
        # Half of the kills come at once, around the restore and the first commit; the others in mid-work.
        if rng.random() < 0.5:
            target = rng.uniform(0.2, 0.9) * (rig.lag() or 0)
            worker.wait_for(lambda target=target: (rig.lag() or 0) <= target, "some progress", timeout=180)
        time.sleep(rng.expovariate(5))
        assert worker.running, worker.log
        worker.kill()
        say(f"kill {life + 1}: lag {rig.lag()}" + ", after a broker restart" * (life in with_outage))
    rig.run_to_end()
