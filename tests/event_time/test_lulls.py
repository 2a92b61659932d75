import math

import numpy as np
import pytest

from ctd_worker.event_time.assembler import Assembler
from ctd_worker.event_time.lulls import Lulls
from ctd_worker.event_time.parcel import Parcel
from ctd_worker.event_time.promptness import UNWATCHED, keep_promise
from ctd_worker.event_time.timing import Timing
from tests.support.columns import flows_at

T0 = 1_700_000_000
LEARNED = Timing()


def wait_of(gap=4.0, age=0.0, delivery=0.8, timing=LEARNED, lulls_between=True):
    """Seconds that steps wait for a partition at its end, after two minutes of records `gap` apart."""
    ts, lulls = T0 + np.arange(0, 120, gap), Lulls(timing)
    promptness = keep_promise(flows_at(ts), ts + age, ts[-1] + age, UNWATCHED, timing)[2]
    for time in ts:
        if lulls_between:
            lulls.quiet_until(time, promptness)
        lulls.heard(time, time + age, time + age + delivery)
    return T0 + 200 - lulls.quiet_until(T0 + 200, promptness)


def test_a_sparse_partition_is_waited_for_as_long_as_its_records_take():
    assert wait_of() == pytest.approx(2)
    assert wait_of(age=2, delivery=2) == pytest.approx(6)


@pytest.mark.parametrize(
    "case",
    [{"gap": 0.5}, {"age": 15}, {"delivery": 60}, {"timing": Timing(lateness=10)}, {"lulls_between": False}],
    ids=["busy", "flow cache", "rare flushes", "explicit lateness", "backlog"],
)
def test_otherwise_a_lull_proves_nothing(case):
    assert wait_of(**case) == math.inf


def test_a_lull_closes_only_steps_that_another_partition_has_passed():
    assembler = Assembler(LEARNED, 1000)
    assembler.expect([0, 1])

    def closed_until(parcel):
        list(assembler.accept(parcel))
        return assembler.first_open * 5 - T0

    closed_until(Parcel.of(1, flows_at([T0 + 21.0] * 20), 5))
    assert closed_until(Parcel.of(0, flows_at([T0 + 31.0] * 20), 5)) == 10
    closed_until(Parcel(0, quiet_until=T0 + 40))
    assert closed_until(Parcel(1, quiet_until=T0 + 26)) == 25
    assert closed_until(Parcel(1, quiet_until=T0 + 40)) == 30
