from ctd_worker.event_time.pace import LEAD_RECORDS, Pace
from ctd_worker.event_time.parcel import BLOCK_RECORDS


def test_a_backlog_of_uneven_partitions_is_read_abreast():
    pace, seconds_a_block = Pace(), [1, 3, 100]
    marks, blocks_read, most_ahead = [0, 0, 0], [[], [], []], 0
    while min(marks) < 2000:
        paused = set(pace.paused(min(marks)))
        assert marks.index(min(marks)) not in paused
        for partition in {0, 1, 2} - paused:
            marks[partition] += seconds_a_block[partition]
            blocks_read[partition].append(marks[partition])
            pace.note(partition, marks[partition], BLOCK_RECORDS)
        ahead = sum(mark > min(marks) for blocks in blocks_read for mark in blocks[-200:])
        most_ahead = max(most_ahead, ahead * BLOCK_RECORDS)
    assert LEAD_RECORDS / 3 < most_ahead <= LEAD_RECORDS


def test_a_mark_from_a_bad_clock_is_forgotten_with_the_next_block():
    pace = Pace()
    pace.note(0, 1e12, 2 * LEAD_RECORDS)
    assert pace.paused(10) == {0}
    pace.note(0, 10, 1)
    assert pace.paused(10) == set()
