"""Records that carry the Kafka timestamps of a live collector, and recovery from the journal."""

import json
import time
from datetime import datetime

from ctd_worker.demo.scenario import Scenario
from tests.support.metrics import scrape
from tests.support.rig import NEVER_IDLE, QUICK_TAKEOVER, Rig, events_of, traffic, until_first_start
from tests.support.system import free_port
from tests.support.topics import read_topic


def lines_of(records):
    return "\n".join(map(json.dumps, records)).encode()


def test_a_live_flood_from_a_slow_clock_is_announced_before_the_lateness_has_passed(rig):
    lead = Scenario().attacks[0].start - Scenario().start
    scenario = Scenario(start=(time.time() - lead - 60) // 5 * 5)
    attack = scenario.attacks[0]
    records = [json.loads(line) for line in scenario.json_lines().splitlines()]
    start = next(e for e in events_of(lines_of(records)) if e["event"] == "start")
    step_end = datetime.fromisoformat(start["time"]).timestamp()
    records = [record for record in records if record["ts"] < step_end + 2]
    slow = [record["ts"] >= attack.start and record["dst"] == start["victim"] for record in records]
    assert sum(slow) > 100
    stamps = [record["ts"] for record in records]
    rig.feed_stamped([r | {"ts": r["ts"] - 7200 * s} for r, s in zip(records, slow, strict=True)], stamps)

    port = free_port()
    worker = rig.start("--from-beginning", "--metrics-port", port, *NEVER_IDLE)
    worker.wait_for(lambda: scrape(port).value("ctd_event_delay_seconds_count"), "the event")
    assert rig.events()[0] == start
    metrics = scrape(port)
    assert metrics.value("ctd_redated_records_total") == sum(slow)
    assert metrics.value("ctd_records_total", outcome="late") == 0
    mean = metrics.value("ctd_event_delay_seconds_sum") / metrics.value("ctd_event_delay_seconds_count")
    assert 0 < mean <= time.time() - step_end


def test_after_a_kill_the_journal_drops_the_same_late_records_and_repeats_no_event(kafka, ctd_worker):
    """Read again in larger blocks, the late records would count, and the incident would get another id."""
    rig, port = Rig(kafka, ctd_worker, partitions=1), free_port()
    cut, began = until_first_start(), Scenario().attacks[0].start
    times = [json.loads(line)["ts"] for line in traffic()[:cut]]
    late = [line for line, ts in zip(traffic(), times, strict=False) if began <= ts < began + 10]
    timely = [line for line, ts in zip(traffic(), times, strict=False) if not began <= ts < began + 10]
    worker = rig.start("--from-beginning", "--metrics-port", port, *NEVER_IDLE, *QUICK_TAKEOVER)
    worker.wait_for(lambda: scrape(port).value("ctd_snapshot_bytes"), "the first snapshot")
    sent = 0
    for lines in (timely[:-500], timely[-500:-250], [*late, b"unreadable"], timely[-250:]):
        rig.feed(lines)
        sent += len(lines)
        worker.wait_for(lambda sent=sent: scrape(port).value("ctd_records_total") == sent, "a block")
    assert scrape(port).value("ctd_records_total", outcome="late") == len(late)
    worker.wait_for(lambda: rig.events() and rig.lag() == 0, "the commit")
    worker.kill()
    keys = [message.key() for message in read_topic(kafka, rig.state)]
    assert {key.split(b"/")[0] for key in keys} == {b"0", b"journal"}

    rig.feed(traffic()[cut:])
    assert f" {len(late)} late" in rig.run_to_end().log
    assert rig.events() == events_of(b"\n".join(timely + traffic()[cut:]))
    assert len(read_topic(kafka, rig.dead_letters)) == 1
    latest = {message.key(): message.value() for message in read_topic(kafka, rig.state)}
    assert latest[b"journal/0"] is None
