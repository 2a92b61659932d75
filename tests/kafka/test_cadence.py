import pytest

from ctd_worker.kafka.roles.cadence import Cadence


def an_hour(interval, records_a_second, event_every=30):
    """The seconds at which there were commits, and snapshots."""
    now, commits, snapshots = 0, [], []
    cadence = Cadence(interval, lambda: now)
    for now in range(3600):
        cadence.worked(records_a_second, int(now % 5 == 0))
        if cadence.commit_is_due(events=now % event_every == 0, unsaved=True):
            snapshot = cadence.wants_snapshot()
            cadence.committed(now, snapshot=snapshot)
            commits.append(now)
            snapshots += [now] * snapshot
    return commits, snapshots


@pytest.mark.parametrize(("records_a_second", "seconds"), [(650, 240), (7500, 40), (100_000, 10)])
def test_snapshots_follow_the_work_to_be_redone_and_offsets_do_not_wait(records_a_second, seconds):
    commits, snapshots = an_hour(None, records_a_second)
    assert snapshots == list(range(0, 3600, seconds))
    assert commits == list(range(0, 3600, 10))


def test_events_are_committed_at_once_and_without_a_snapshot():
    commits, snapshots = an_hour(None, 650, event_every=7)
    assert set(commits) >= set(range(0, 3600, 7))
    assert len(snapshots) == 15


def test_an_explicit_interval_takes_a_snapshot_with_every_commit():
    commits, snapshots = an_hour(60, 650, event_every=1800)
    assert commits == snapshots == list(range(0, 3600, 60))


def test_work_that_is_only_in_the_journal_gets_its_snapshot_though_the_input_has_stopped():
    now = 0
    cadence = Cadence(None, lambda: now)
    cadence.committed(now, snapshot=True)
    now = 239
    assert not cadence.commit_is_due(events=False, unsaved=False, journalled=True)
    now = 240
    assert cadence.commit_is_due(events=False, unsaved=False, journalled=True)


@pytest.mark.parametrize(("messages", "partitions"), [(1_000_000, 1), (0, 400)])
def test_messages_without_flows_and_resting_partitions_count_as_work(messages, partitions):
    now = 0
    cadence = Cadence(None, lambda: now)
    cadence.committed(now, snapshot=True)
    now = 10
    assert not cadence.wants_snapshot()
    cadence.passed_over(messages)
    for _ in range(2 * now * partitions):
        cadence.worked(0, 0, partitions)
    assert cadence.wants_snapshot()


def test_nothing_is_committed_while_nothing_happens():
    assert not Cadence(None).commit_is_due(events=False, unsaved=False)
