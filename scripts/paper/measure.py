"""Timing and tables for all the experiments."""

import time

import numpy as np


def timed(function, *arguments, **options):
    """A call's result and its CPU seconds."""
    started = time.process_time()
    result = function(*arguments, **options)
    return result, time.process_time() - started


def medians(runs):
    """The field-by-field median of some named tuples."""
    return type(runs[0])(*np.median(runs, axis=0).tolist())


def spread(values, scale=1):
    """The median over seeds, and in brackets the least and the greatest where they differ."""
    least, median, most = (figure(scale * value) for value in np.quantile(values, [0, 0.5, 1]))
    return median if least == most else f"{median} ({least}–{most})"


def by_field(runs):
    """Some named tuples as one, whose fields hold the values of all runs."""
    return type(runs[0])(*zip(*runs, strict=True))


def figure(value):
    """Three significant digits, with rounding noise shown as 0."""
    if value >= 100:
        return f"{value:,.0f}"
    return np.format_float_positional(round(value, 10), 3, fractional=False, trim="-")


def print_table(title, header, rows):
    print(f"\n{title}\n")
    for cells in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
