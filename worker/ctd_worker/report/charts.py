"""SVG strips that share one time axis. All coordinates are in the units of the figure's viewBox."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, tzinfo

import numpy as np
from numpy.typing import NDArray

from ctd_worker.report import wording

LEFT, RIGHT = 176, 1032
_TOP = 8.0
_STRIP_GAP = 20
_TICK_SPACING = 84
_DAY = 86_400
_TICK_SECONDS = (
    1,
    5,
    15,
    30,
    60,
    120,
    300,
    600,
    1800,
    3600,
    10_800,
    21_600,
    43_200,
    _DAY,
    2 * _DAY,
    7 * _DAY,
)
_LINEAR_RANGE = 40
"""A strip whose peak is more times its typical value than this gets a logarithmic scale."""


@dataclass(frozen=True, slots=True)
class Shape:
    """An SVG element, which the template escapes and writes out."""

    tag: str
    attributes: Mapping[str, str | float] = field(default_factory=dict)
    text: str = ""
    children: Sequence["Shape"] = ()


class Figure:
    """Strips are added from the top down; each is `columns` wide."""

    WIDTH = 1040

    def __init__(self, columns: int, description: str) -> None:
        self.bottom = _TOP
        self._columns = columns
        self.description = description
        self._behind: list[Shape] = []
        self._parts: list[Shape] = []

    @property
    def shapes(self) -> list[Shape]:
        """From the back to the front."""
        return [Shape("g", {"class": "shades"}, children=self._behind), *self._parts]

    def x(self, column: float) -> float:
        return LEFT + (RIGHT - LEFT) * min(max(column / self._columns, 0), 1)

    def add(self, *shapes: Shape, height: float = 0) -> None:
        self._parts += shapes
        self.bottom += height

    def label(self, title: str, notes: Iterable[str] = (), style: str = "") -> None:
        """Name the strip that is added next."""
        self.add(_text(0, self.bottom + 11, title, f"name {style}"))
        for line, note in enumerate(notes, 1):
            self.add(_text(0, self.bottom + 11 + 15 * line, note))

    def strip(
        self,
        title: str,
        values: NDArray[np.float64],
        height: int,
        usual: float | None = None,
        highest: float = 0,
    ) -> None:
        """An area chart, with a dashed line at `usual`. Left out where every value is 0.

        `highest` is a peak that is known to lie between the values.
        """
        if not values.any():
            return
        peak = max(float(values.max()), usual or 0)
        typical = min(usual or math.inf, float(np.percentile(values[values > 0], 25)))
        logarithmic = peak > _LINEAR_RANGE * typical
        if logarithmic:
            low, high = math.floor(math.log10(typical / 2)), math.ceil(math.log10(peak))
            grid = [10.0**power for power in range(high, low - 1, -math.ceil((high - low) * 18 / height))]
        else:
            unit = 10.0 ** math.floor(math.log10(peak))
            top = next(unit * factor for factor in (1, 1.5, 2, 3, 4, 6, 8, 10, 20) if unit * factor >= peak)
            grid = [top, top / 2, 0]
        base = self.bottom + height

        def y(value: float) -> float:
            if logarithmic:
                return base - height * (math.log10(max(value, 10.0**low)) - low) / (high - low)
            return base - height * value / top

        notes = [f"peak {wording.quantity(max(values.max(), highest))}"]
        if usual is not None:
            notes.append(f"usually {wording.quantity(usual)}")
        self.label(title, notes + ["log scale"] * logarithmic)
        for level in grid:
            self.add(_rule(y(level), "grid"), _text(LEFT - 6, y(level) + 4, wording.quantity(level), "end"))
        outline = "".join(f"V{y(value):.1f}H{self.x(column):.1f}" for column, value in enumerate(values, 1))
        self.add(_path(f"M{LEFT} {base:.1f}{outline}V{base:.1f}", "area"))
        if usual is not None:
            self.add(_rule(y(usual), "usual"))
        self.bottom = base + _STRIP_GAP

    def shade(self, first: float, last: float) -> None:
        """Tint these columns behind all that has been added."""
        left = self.x(first)
        width, height = max(self.x(last) - left, 1), self.bottom - _TOP - _STRIP_GAP
        self._behind.append(Shape("rect", {"x": left, "y": _TOP, "width": width, "height": height}))

    def mark(self, column: float, style: str, hint: str) -> None:
        """A vertical line across all that has been added."""
        self.add(_path(f"M{self.x(column):.1f} 4V{self.bottom}", style, Shape("title", text=hint)))

    def has_mark(self, style: str) -> bool:
        return any(shape.attributes.get("class") == style for shape in self._parts)

    def time_axis(self, times: NDArray[np.float64], seconds_each: float, zone: tzinfo = UTC) -> None:
        """`times` holds the epoch second at which each column begins; they may jump."""
        # From here on, times are as the zone's clocks show them, so that ticks fall on its hours and days.
        times = times + [_offset(time, zone) for time in times]
        least = self._columns * seconds_each * _TICK_SPACING / (RIGHT - LEFT)
        unit = next((seconds for seconds in _TICK_SECONDS if seconds >= least), _TICK_SECONDS[-1])
        if unit >= _DAY:
            shown = slice(0, 10)
        elif np.ptp(times) >= _DAY:
            unit, shown = max(unit, 60), slice(5, 16)
        else:
            shown = slice(11, 19 if unit < 60 else 16)
        last_x = -math.inf
        for column, time in enumerate(times):
            tick = math.ceil(time / unit) * unit
            jumped = column > 0 and abs(time - times[column - 1]) > unit + 2 * seconds_each
            if tick >= time + seconds_each:
                if not jumped:
                    continue
                tick = time
            x = self.x(column + (tick - time) / seconds_each)
            if x - last_x >= _TICK_SPACING - 4 and x < RIGHT - 24:
                text = wording.moment(tick)[shown]
                self.add(_path(f"M{x:.1f} {self.bottom - 8}v5", "tick"))
                self.add(_text(x, self.bottom + 10, text, "middle"))
                last_x = x
        self.add(_text(0, self.bottom + 10, str(zone)), height=20)


def pack_lanes(spans: Sequence[tuple[float, float]], most: int) -> list[int | None]:
    """For each (left, right), in order of left, the first lane with room for it, if any has."""
    ends = [-math.inf] * most
    lanes = []
    for left, right in spans:
        lane = next((lane for lane, end in enumerate(ends) if end <= left), None)
        if lane is not None:
            ends[lane] = right
        lanes.append(lane)
    return lanes


def _offset(time: float, zone: tzinfo) -> float:
    return (datetime.fromtimestamp(time, zone).utcoffset() or timedelta()).total_seconds()


def _text(x: float, y: float, text: str, style: str = "") -> Shape:
    return Shape("text", {"x": x, "y": y, "class": style}, text)


def _path(outline: str, style: str, *children: Shape) -> Shape:
    return Shape("path", {"class": style, "d": outline}, children=children)


def _rule(y: float, style: str) -> Shape:
    return _path(f"M{LEFT} {y:.1f}H{RIGHT}", style)
