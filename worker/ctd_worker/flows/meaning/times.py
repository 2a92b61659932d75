"""When each flow ended and how long it lasted, from whichever times its record has."""

import re
from datetime import datetime, tzinfo
from functools import partial
from typing import NamedTuple

import numpy as np

from ctd_worker.flows import limits
from ctd_worker.flows.meaning.fields import Fields
from ctd_worker.flows.readers.cells import ABSENT, UNREADABLE, Column, Floats, Mask, numbers, parse_number

_EPOCH = datetime(1970, 1, 1)  # noqa: DTZ001 (subtracted from zoneless times)
_LONGEST_DATE = 64
_DAY = 86_400
_WIDEST_ZONE_OFFSET = 14 * 3600
_FOLD_GRID = 900
"""Clocks are put back on a quarter of an hour, by a multiple of it."""
_FINER_UNITS = ((1e11, 1e3), (1e14, 1e6), (1e17, 1e9))
"""From which size on a number counts in which fraction of a second."""
_COMPLAINT = "is no time: expected an epoch number or year-month-day text such as RFC 3339, before 2200"


class RecordTimes(NamedTuple):
    """The columns of `Flows` with these names, except that an unknown `duration` is NaN."""

    ts: Floats
    duration: Floats
    received: Floats
    lead: Floats


def read_times(fields: Fields, zone: tzinfo | None) -> RecordTimes:
    from_collector = fields.format.protobuf or fields.format.needs_counts
    convert = partial(_epoch_seconds, zone=zone, earliest=_DAY if from_collector else 0)
    end, start, received = (fields.first(role, convert) for role in ("ts", "start", "received"))
    stated = _stated_duration(fields)

    no_end = np.isnan(end)
    if np.count_nonzero(np.isinf(end) | np.isinf(start) | np.isinf(received)):
        _refuse_damaged(fields, end, start, received)
        end, start, received = (np.where(np.isinf(each), ABSENT, each) for each in (end, start, received))
    given_end = ~np.isnan(end)

    if zone is not None:
        end, start = _settle_folds(fields, zone, end, start, received)
    duration = np.where(np.isnan(stated), _plausible(end - start), stated)
    if fields.has("start_uptime"):
        by_uptime = _plausible((_uptime(fields, "end_uptime") - _uptime(fields, "start_uptime")) / 1000)
        duration = np.where(np.isnan(duration), by_uptime, duration)
    if np.count_nonzero(no_end):
        end = np.where(no_end, start + np.fmax(duration, 0), end)
    lead = _stated_lead(fields)
    if fields.has("received"):
        # An uptime clock that wrapped during the flow puts its end weeks before a start that is sound.
        if np.count_nonzero(wrapped := start - end > limits.MAX_DURATION):
            end = np.where(wrapped & (start <= received + _WIDEST_ZONE_OFFSET), start, end)
        end = np.where(np.isnan(end), received, end)
    if np.count_nonzero(ahead := end - received > limits.MAX_SECONDS_AFTER_RECEIPT):
        fast = _after_receipt(fields, end, received, given_end)
        lead = np.where(fast, _to_microseconds(end - received), lead)
        end = np.where(fast, received, end)
        # What still precedes its flow was read in the wrong zone.
        received = np.where(ahead & ~fast, ABSENT, received)
    return RecordTimes(_to_microseconds(end), _to_microseconds(duration), _to_microseconds(received), lead)


def _refuse_damaged(fields: Fields, end: Floats, start: Floats, received: Floats) -> None:
    """A damaged time matters only where nothing better stands in for it."""
    no_end, no_receipt = np.isnan(end), ~np.isfinite(received)
    fields.refuse((end == UNREADABLE) | ((end == np.inf) & no_receipt), "bad_time", "ts", _COMPLAINT)
    fields.refuse(no_end & np.isinf(start), "bad_time", "start", _COMPLAINT)
    fields.refuse(no_end & np.isnan(start) & np.isinf(received), "bad_time", "received", _COMPLAINT)


def _stated_lead(fields: Fields) -> Floats:
    if not fields.has("clock_lead"):
        return np.zeros(fields.count)
    stated = fields.forgive("clock_lead", fields.numbers("clock_lead"), "is no number")
    return np.where((stated > 0) & (stated < limits.MAX_TIME), stated, 0)


def _stated_duration(fields: Fields) -> Floats:
    if not fields.has("duration"):
        return np.full(fields.count, ABSENT)
    per_second = fields.format.duration_units_per_second
    values = fields.numbers("duration", partial(_parse_duration, per_second=per_second))
    return _plausible(fields.forgive("duration", values, "is no number") / per_second)


def _parse_duration(text: str, per_second: float) -> float:
    """A number, or hours:minutes:seconds as nfdump writes it, in the format's unit."""
    if clock := re.fullmatch(r"(\d{1,4}):(\d\d):(\d\d(\.\d+)?)", text, re.ASCII):
        return (int(clock[1]) * 3600 + int(clock[2]) * 60 + float(clock[3])) * per_second
    return parse_number(text)


def _uptime(fields: Fields, role: str) -> Floats:
    return fields.forgive(role, fields.numbers(role), "is no number")


def _to_microseconds(seconds: Floats) -> Floats:
    return np.rint(seconds * 1e6) / 1e6


def _plausible(duration: Floats) -> Floats:
    return np.where((duration >= 0) & (duration <= limits.MAX_DURATION), duration, ABSENT)


def _epoch_seconds(column: Column, zone: tzinfo | None, earliest: float) -> Floats:
    """ABSENT for an unset time and +inf for one out of range. A number's size tells its unit.

    Native times may count from 0. Where a collector gives so small a number, it is an uptime or a code.
    """
    values = numbers(column, partial(_parse_time, zone=zone))
    least, greatest = values.min(), values.max()
    per_second = _units_per_second(least)
    if (
        least > earliest
        and per_second == _units_per_second(greatest)
        and greatest / per_second < limits.MAX_TIME
    ):
        return values / per_second
    seconds = np.where(values > earliest, values, ABSENT)
    for bound, per_second in _FINER_UNITS:
        np.divide(values, per_second, out=seconds, where=values >= bound)
    seconds[seconds >= limits.MAX_TIME] = np.inf
    seconds[values == UNREADABLE] = UNREADABLE
    return seconds


def _units_per_second(time: float) -> float:
    return max((per_second for bound, per_second in _FINER_UNITS if time >= bound), default=1.0)


def _parse_time(text: str, zone: tzinfo | None) -> float:
    """Of a local time that occurs twice, the later reading.

    On a live topic that is the safe error: a record dated after its Kafka timestamp is brought back to it.
    """
    if not _is_date(text):
        return parse_number(text)
    moment = _parse_date(text)
    if moment is None:
        return ABSENT if text.startswith("0000-00-00") else UNREADABLE
    if moment.tzinfo is not None:
        seconds = moment.timestamp()
    else:
        seconds = (moment - _EPOCH).total_seconds()
        if zone is not None:
            seconds -= min(_offset(zone, moment), _offset(zone, moment.replace(fold=1)))
    if seconds < _DAY:
        return ABSENT  # Zero, printed in some zone.
    return seconds if seconds < limits.MAX_TIME else limits.MAX_TIME


def _is_date(text: str) -> bool:
    return text[4:5] in ("-", "/") and text[:4].isdigit()


def _parse_date(text: str) -> datetime | None:
    if not len("2026-01-15") < len(text) < _LONGEST_DATE:
        return None
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        tidied = re.sub(r" ?(Z|UTC|GMT)$", "Z", text.upper().replace("/", "-"))
        tidied = re.sub(r"(:\d\d):60", r"\1:59", re.sub(r" (\d:)", r" 0\1", tidied))
        return None if tidied == text else _parse_date(tidied)


def _offset(zone: tzinfo, local: datetime) -> float:
    offset = zone.utcoffset(local)
    return offset.total_seconds() if offset else 0


def _zoneless(fields: Fields, role: str, rows: Mask) -> Mask:
    """Those of `rows` whose time in this role was text without a zone."""
    found = np.zeros(len(rows), bool)
    for row in np.flatnonzero(rows).tolist():
        cell = fields.cell(role, row)[1]
        moment = _parse_date(cell.strip()) if isinstance(cell, str) and _is_date(cell.strip()) else None
        found[row] = moment is not None and moment.tzinfo is None
    return found


def _after_receipt(fields: Fields, end: Floats, received: Floats, given_end: Mask) -> Mask:
    """Flows that end after they were received, by more than a misread zone can explain."""
    lead = end - received
    ahead = lead > limits.MAX_SECONDS_AFTER_RECEIPT
    doubtful = ahead & (lead <= _WIDEST_ZONE_OFFSET + limits.MAX_SECONDS_AFTER_RECEIPT)
    local_receipt = _zoneless(fields, "received", doubtful)
    local_end = _zoneless(fields, "ts", local_receipt & given_end)
    local_end |= _zoneless(fields, "start", local_receipt & ~given_end)
    return ahead & ~(local_receipt & ~local_end)


def _settle_folds(
    fields: Fields, zone: tzinfo, end: Floats, start: Floats, received: Floats
) -> tuple[Floats, Floats]:
    """Take the earlier reading of a repeated local time where the record's other times call for it."""
    earlier_end = end - _fold(fields, "ts", zone, end)
    earlier_start = start - _fold(fields, "start", zone, start)
    began_before_the_change = (start == earlier_start) & (start <= earlier_end)
    end = np.where(began_before_the_change | (end > received + _FOLD_GRID), earlier_end, end)
    return end, np.where(start > end, earlier_start, start)


def _fold(fields: Fields, role: str, zone: tzinfo, seconds: Floats) -> Floats:
    """How much earlier each time may have been meant: 0 except in the hour that a zone repeats."""
    quarters, inverse = np.unique(np.nan_to_num(seconds) // _FOLD_GRID, return_inverse=True)
    moments = [datetime.fromtimestamp(quarter * _FOLD_GRID, zone) for quarter in quarters.tolist()]
    folds = np.array([_offset(zone, at.replace(fold=0)) - _offset(zone, at) for at in moments])[inverse]
    return np.where(_zoneless(fields, role, folds > 0), folds, 0.0)
