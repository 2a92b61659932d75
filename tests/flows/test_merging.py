"""Streams of flows merged by time."""

import math

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from ctd_worker.flows.merging import earliest, merge_by_time
from tests.support.columns import flows_at


def stream(times, size, read=None):
    def batches():
        for start in range(0, len(times), size):
            if read is not None:
                read.append(times[start])
            yield flows_at(times[start : start + size])

    return earliest(flows_at(times[:size])), batches()


def merged(*streams):
    return [time for flows in merge_by_time(streams) for time in flows.ts.tolist()]


@settings(derandomize=True, deadline=None, database=None, max_examples=50)
@given(st.lists(st.lists(st.integers(0, 50), max_size=30), max_size=4), st.integers(1, 8))
def test_sorted_streams_give_every_record_in_order(files, size):
    everything = sorted(time for times in files for time in times)
    assert merged(*(stream(sorted(times), size) for times in files)) == everything


def test_a_stream_is_not_opened_before_its_time():
    read = []
    batches = merge_by_time([stream(range(hour * 100, hour * 100 + 100), 10, read) for hour in (2, 0, 1)])
    while next(batches).ts[-1] < 50:
        pass
    assert max(read) < 100


def test_a_wrong_or_missing_time_holds_nothing_back():
    times = np.arange(100.0)
    times[[0, 19, 40]] = 1e9, 1e9, math.nan
    result = [time for time in merged(stream(times, 10), stream(range(100), 10)) if not math.isnan(time)]
    assert (len(result), result) == (199, sorted(result))
