from datetime import datetime

import pytest

from ctd_worker.flows.native import to_json_lines
from tests.support.collectors import PMACCT
from tests.support.decoding import NOON, decode, native, only_flow, only_reject, read, rows

WRAP = 2**32 / 1000
"""Seconds after which a router's uptime clock starts again."""


def times(start, end, arrival, **settings):
    record = {**PMACCT, "timestamp_start": start, "timestamp_end": end, "timestamp_arrival": arrival}
    flow = only_flow(record, **settings)
    return flow.get("ts"), flow["duration"]


@pytest.mark.parametrize(
    "ts",
    [
        NOON + 0.25,
        NOON * 10**3 + 250,
        NOON * 10**6 + 250_000,
        NOON * 10**9 + 250_000_000,
        f"{NOON}.250000",
        f"{NOON}250000000",
        "2026-01-15T12:00:00.25Z",
        "2026-01-15t12:00:00.250000000z",
        "2026-01-15T07:00:00.25-05:00",
        "2026-01-15T17:30:00.25+0530",
        "2026-01-15 12:00:00.250",
        "2026/01/15 12:00:00.25 UTC",
    ],
)
def test_every_spelling_gives_the_same_moment(ts):
    assert only_flow(native(ts=ts))["ts"] == NOON + 0.25


@pytest.mark.parametrize(
    "ts",
    [
        None,
        0,
        -1,
        "",
        "0.000000",
        "0000-00-00 00:00:00.000000",
        "0001-01-01T00:00:00Z",
        "1969-12-31 19:00:00",
    ],
)
def test_an_unset_time_is_no_time(ts):
    assert "ts" not in only_flow(native(ts=ts))


@pytest.mark.parametrize(
    "ts",
    ["01/02/2026 12:00", "noon", "nan", "2026-13-01T00:00:00Z", "2026-01-15", "9999-12-31T00:00:00Z", 1e30],
)
def test_an_unreadable_time_is_refused(ts):
    assert only_reject(native(ts=ts)).reason == "bad_time"


def test_the_zone_applies_only_to_text_without_one():
    values = [native(ts=ts) for ts in ("2026-01-15 07:00:00", "2026-01-15T12:00:00Z", NOON)]
    assert rows(decode(*values, timezone="America/New_York"), "ts") == [(NOON,)] * 3


def test_each_unset_time_falls_to_the_next():
    assert times(NOON, 0, NOON + 9) == (NOON, 0)
    assert times(0, 0, NOON + 9) == (NOON + 9, 0)
    assert times(0, 0, 0) == (None, 0)


def test_a_flow_that_ends_after_its_receipt_is_dated_at_its_receipt():
    assert times(NOON + WRAP, NOON + WRAP + 3, NOON + 5) == (NOON + 5, 3)
    assert times(NOON, 1e30, NOON + 5) == (NOON + 5, 0)


def test_slight_skew_and_old_flows_keep_their_time():
    assert times(NOON, NOON + 3, NOON) == (NOON + 3, 3)
    assert times(NOON, NOON + 3, NOON + 10**7) == (NOON + 3, 3)


def test_a_wrapped_uptime_clock_leaves_the_duration_unknown():
    assert times(NOON + WRAP, NOON + 3, NOON + 5) == (NOON + 3, 0)
    assert times(NOON - WRAP, NOON + 3, NOON + 5) == (NOON + 3, 0)
    assert times(NOON, NOON + 3 - WRAP, NOON + 5) == (NOON, 0)


@pytest.mark.parametrize("duration", [-1, 31 * 86_400])
def test_an_impossible_duration_is_unknown(duration):
    assert only_flow(native(duration=duration))["duration"] == 0


def test_a_zoneless_receive_time_does_not_overrule_an_absolute_end():
    assert times(NOON, NOON + 3, "2026-01-15 07:00:05") == (NOON + 3, 3)
    assert (
        times("2026-01-15 12:00:00", "2026-01-15 12:00:03", "2026-01-15 07:00:05")[0] == NOON + 5 - 5 * 3600
    )


@pytest.mark.parametrize(
    ("start", "end", "arrival", "offset"),
    [
        ("00:59:58", "01:00:01", "01:00:02", "-04:00"),
        ("01:30:00", "01:30:03", "01:30:04", "-05:00"),
        ("01:59:58", "01:00:01", "01:00:02", "-05:00"),
        ("01:59:55", "01:59:58", "01:00:02", "-04:00"),
        ("01:59:58", "02:00:01", "02:00:02", "-05:00"),
    ],
)
def test_the_hour_that_repeats_does_not_stretch_a_flow(start, end, arrival, offset):
    local = [f"2026-11-01 {time}" for time in (start, end, arrival)]
    assert times(*local, timezone="America/New_York") == (
        datetime.fromisoformat(local[1] + offset).timestamp(),
        3,
    )


def test_the_lead_of_a_fast_clock_is_kept_and_reads_back():
    flows = decode(native(ts=NOON + 7200, received_at=NOON), native(ts=NOON + 5, received_at=NOON)).flows
    for each in (flows, read(to_json_lines(flows)).flows):
        assert (each.ts.tolist(), each.lead.tolist()) == ([NOON, NOON + 5], [7200, 0])
