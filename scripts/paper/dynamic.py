"""CTD-D against rerunning CTD-S at each step, after a history of 80% of the steps."""

from statistics import fmean
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ctd_worker.ctd import DynamicCTD, ctd_s
from scripts.paper.measure import by_field, print_table, spread, timed

RERUNS = 10
"""CTD-S is timed at this many evenly spaced steps; its cost changes slowly."""


class Race(NamedTuple):
    update_seconds: float
    rerun_seconds: float
    speedup: float
    read_seconds: float
    error: float
    memory: float


def race(tensor, samples, seed):
    steps = tensor.shape[-1]
    history = int(0.8 * steps)
    model = DynamicCTD(
        max(1, samples // 100), seed=seed, start=ctd_s(until(tensor, history), samples, seed=seed)
    )
    updates, reruns = [], []
    # The two take turns, so that a change in the machine's load meets both.
    for stretch in np.array_split(np.arange(history, steps), min(RERUNS, steps - history)):
        updates += [timed(model.update, slab)[1] for slab in [slab_at(tensor, step) for step in stretch]]
        reruns.append(timed(ctd_s, until(tensor, stretch[-1] + 1), samples, seed=seed)[1])
    dynamic, read_seconds = timed(model.decomposition)
    return Race(
        fmean(updates),
        fmean(reruns),
        fmean(reruns) / fmean(updates),
        read_seconds,
        dynamic.relative_error(tensor),
        dynamic.memory_usage(tensor),
    )


def compare_with_rerunning(tensors, samples, repeats):
    races = {
        name: by_field([race(tensor, samples, seed) for seed in range(repeats)])
        for name, tensor in tensors.items()
    }
    print_table(
        f"Error and memory after the last step, with s = {samples}:",
        ["Tensor", "CTD-D's error", "CTD-D's memory"],
        [[name, spread(runs.error), spread(runs.memory)] for name, runs in races.items()],
    )
    print_table(
        "The time of a step:",
        ["Tensor", "CTD-D, ms", "CTD-S, ms", "Speed-up (the paper: 2–3)", "Reading C out, ms"],
        [
            [
                name,
                spread(runs.update_seconds, 1000),
                spread(runs.rerun_seconds, 1000),
                spread(runs.speedup),
                spread(runs.read_seconds, 1000),
            ]
            for name, runs in races.items()
        ],
    )


def until(tensor, steps):
    kept = tensor.coords[-1] < steps
    coords = tuple(axis[kept] for axis in tensor.coords)
    return sparse.coo_array((tensor.data[kept], coords), shape=(*tensor.shape[:-1], steps))


def slab_at(tensor, step):
    kept = tensor.coords[-1] == step
    coords = tuple(axis[kept] for axis in tensor.coords[:-1])
    return sparse.coo_array((tensor.data[kept], coords), shape=tensor.shape[:-1])
