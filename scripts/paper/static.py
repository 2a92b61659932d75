"""CTD-S against tensor-CUR over sample sizes."""

from typing import NamedTuple

from matplotlib.figure import Figure

from ctd_worker.ctd import ctd_s
from scripts.paper.measure import by_field, figure, medians, print_table, spread, timed
from scripts.paper.tensor_cur import tensor_cur

SIZES = (1, 2, 5, 10, 20, 50, 100, 200, 500)
EXACT = 1e-6
"""Errors below this are plotted on it, and give no ratio."""


class Point(NamedTuple):
    samples: float
    error: float
    seconds: float
    memory: float


def sweep(method, tensor, most_samples, repeats):
    """For each sample size, a point for each seed."""

    def run(samples, seed):
        result, seconds = timed(method, tensor, samples, seed=seed)
        return Point(samples, result.relative_error(tensor), seconds, result.memory_usage(tensor))

    sizes = [size for size in SIZES if size < most_samples] + [most_samples]
    return [[run(size, seed) for seed in range(repeats)] for size in sizes]


def advantages(ctd, cur):
    """CTD-S's gain in error at equal time, and in time and memory at equal error.

    Tensor-CUR's error levels off while its cost goes on rising, so the mark to beat is its smallest
    sample that comes within a tenth of its best error.
    """
    best = min(point.error for point in cur)
    mark = next(point for point in cur if point.error <= best + abs(best) / 10)
    error = min((point.error for point in ctd if point.seconds <= mark.seconds), default=None)
    if error is None:
        accuracy = "never as quick"
    else:
        accuracy = "exact" if error < EXACT else f"{figure(mark.error / error)}×"
    match = next((point for point in ctd if point.error <= mark.error), None)
    costs = ["never as accurate"] * 2
    if match:
        costs = [f"{figure(mark.seconds / match.seconds)}×", f"{figure(mark.memory / match.memory)}×"]
    return [f"{mark.samples:.0f}", accuracy, *costs]


def compare_with_tensor_cur(tensors, samples, repeats, plot_path):
    sweeps = {
        name: [sweep(method, tensor, samples, repeats) for method in (ctd_s, tensor_cur)]
        for name, tensor in tensors.items()
    }
    largest = {name: [by_field(sizes[-1]) for sizes in pair] for name, pair in sweeps.items()}
    curves = {name: [list(map(medians, sizes)) for sizes in pair] for name, pair in sweeps.items()}
    print_table(
        f"Error and memory, with s = {samples}:",
        ["Tensor", "CTD-S's error", "Tensor-CUR's error", "CTD-S's memory", "Tensor-CUR's memory"],
        [
            [name, *map(spread, (ctd.error, cur.error, ctd.memory, cur.memory))]
            for name, (ctd, cur) in largest.items()
        ],
    )
    print_table(
        f"Time, with s = {samples}:",
        ["Tensor", "CTD-S, ms", "Tensor-CUR, ms"],
        [[name, *(spread(runs.seconds, 1000) for runs in pair)] for name, pair in largest.items()],
    )
    print_table(
        "CTD-S's advantage, from the medians:",
        [
            "Tensor",
            "Tensor-CUR's s",
            "Accuracy at equal time",
            "Speed at equal error",
            "Memory at equal error",
        ],
        [
            ["**The paper**", "", "17–83×", "5–86×", "7–12×"],
            *([name, *advantages(*pair)] for name, pair in curves.items()),
        ],
    )
    _plot(curves, plot_path)


def _plot(curves, path):
    sheet = Figure(figsize=(10, 3.5), layout="constrained")
    panels = sheet.subplots(1, 3)
    for number, (name, pair) in enumerate(curves.items()):
        for points, style, label in zip(pair, "-:", (name, None), strict=True):
            sizes, errors, seconds, memory = zip(*points, strict=True)
            errors = [max(error, EXACT) for error in errors]
            for panel, values in zip(panels, (errors, seconds, memory), strict=True):
                panel.loglog(sizes, values, style, color=f"C{number}", label=label)
    for panel, title in zip(panels, ("Relative error", "CPU seconds", "Memory usage"), strict=True):
        panel.set(title=title, xlabel="Sample size s")
        panel.grid(alpha=0.3)
    panels[0].legend()
    sheet.suptitle("CTD-S (solid) and tensor-CUR (dotted): lower is better")
    sheet.savefig(path, dpi=90)
