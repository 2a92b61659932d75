"""Which exporters sent records in a step."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ctd_worker.flows.readers.cells import few_distinct
from ctd_worker.flows.records import Flows

MAX_EXPORTERS = 1024
"""A census that is full holds those with the smallest keys, which are the same in any order of merging."""


class ExporterCount(NamedTuple):
    name: str
    """Its address or name. Empty for the records that name no exporter, whose key is 0."""
    records: int
    sampling_rate: float
    """The greatest of its records' rates. A record without one counts as 1."""
    unrated: int
    """Its records that lack a sampling rate, as `Flows.has_rate` tells."""


Census = Mapping[int, ExporterCount]
"""By key, ascending."""


def take_census(flows: Flows, part: slice) -> Census:
    """Of a part of the flows, which must not be empty."""
    keys, rates, has_rate = flows.exporter[part], flows.sampling_rate[part], flows.has_rate[part]
    names = flows.exporter_names
    if not np.count_nonzero(keys != keys[0]):
        key, unrated = keys.item(0), len(keys) - int(np.count_nonzero(has_rate))
        return {key: ExporterCount(names.get(key, ""), len(keys), float(rates.max()), unrated)}
    exporters, owners = few_distinct(keys)
    greatest = np.zeros(len(exporters))
    np.maximum.at(greatest, owners, rates)
    lacking = np.bincount(owners[~has_rate], minlength=len(exporters))
    columns = (
        column[:MAX_EXPORTERS].tolist() for column in (exporters, np.bincount(owners), greatest, lacking)
    )
    return {key: ExporterCount(names.get(key, ""), *counts) for key, *counts in zip(*columns, strict=True)}


def add_censuses(parts: Sequence[Census]) -> Census:
    total = dict(parts[0])
    for part in parts[1:]:
        for key, count in part.items():
            total[key] = _add(total[key], count) if key in total else count
    return dict(sorted(total.items())[:MAX_EXPORTERS])


def _add(one: ExporterCount, other: ExporterCount) -> ExporterCount:
    return ExporterCount(
        min(one.name, other.name),  # They differ only where two names have one key.
        one.records + other.records,
        max(one.sampling_rate, other.sampling_rate),
        one.unrated + other.unrated,
    )
