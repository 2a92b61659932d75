"""The tables of `status` and `incidents`. Lines are never cut or folded, so that each can be searched."""

from collections.abc import Iterator, Sequence
from datetime import tzinfo
from typing import NamedTuple

from rich.cells import cell_len
from rich.console import Console
from rich.segment import Segment, Segments
from rich.style import Style

from ctd_worker.detect.events import Event, Traffic
from ctd_worker.history.search import PastIncident
from ctd_worker.history.standing import Situation
from ctd_worker.kafka.actions.records import Ban, Deed, FalseAlarm, Override
from ctd_worker.logs import printable
from ctd_worker.report import filters, parties, wording

_NOTHING = "-"
_OVERDUE_SECONDS = 60.0
"""A rule that stands so long after its time has been left behind."""
_WIDEST_PADDING = 48
"""A longer cell pushes the rest of its own line aside, and not that of every line."""


class _TableLine(NamedTuple):
    cells: Sequence[str]
    style: str = ""
    notes: Sequence[str] = ()
    """They stand below it."""


def print_situations(console: Console, situations: Sequence[Situation], now: float, zone: tzinfo) -> None:
    if not any(situation.incident for situation in situations):
        console.print("No open incidents.")
    if situations:
        headings = ("Victim", "Customer", "Vector", "Rate", "Began", "State", "ID")
        _print_lines(console, headings, [_situation_line(each, now, zone) for each in situations])


def print_incidents(console: Console, incidents: Sequence[PastIncident], now: float, zone: tzinfo) -> None:
    if not incidents:
        console.print("No incidents.")
        return
    headings = (f"Began ({zone})", "Victim", "Customer", "Vector", "Lasted", "Peak", "ID", "")
    lines = []
    for incident in incidents:
        event = incident.latest
        lasted = wording.duration(max(incident.stopped - incident.began, 0))
        if not incident.has_ended:
            lasted += f", {incident.state(now)}"
        began = wording.moment(incident.began, zone)
        cells = [began, *_identity(event), lasted, _rates(incident.peak), event.id]
        ending = wording.unusual_ending(event)
        lines.append(_TableLine([*cells, ending] if ending else cells))
    _print_lines(console, headings, lines)


def _situation_line(situation: Situation, now: float, zone: tzinfo) -> _TableLine:
    notes = [f"rule      {_rule(rule, now, zone)}" for rule in situation.rules]
    notes += [f"override  {_override(override, zone)}" for override in situation.overrides]
    notes += [
        f"refused   at {wording.zoned(each.time.timestamp(), zone)}, {each.cause}"
        for each in situation.refusals
    ]
    if not (incident := situation.incident):
        return _TableLine([situation.address, *[_NOTHING] * 4, "no open incident"], notes=notes)
    event, silence = incident.latest, wording.duration(max(round(now - incident.dated), 0))
    if incident.state(now) == "stale":
        state, style = f"STALE: no event for {silence}", "dim"
    else:
        state, style = f"heard {silence} ago", "yellow" if event.doubtful else "red"
    cells = [*_identity(event), _rates(event.traffic), wording.zoned(incident.began, zone), state, event.id]
    return _TableLine(
        cells,
        style,
        [*(f"{label:<10}{text}" for label, text in _details(event, has_rules=bool(situation.rules))), *notes],
    )


def _identity(event: Event) -> list[str]:
    marks = ["outgoing"] * (event.direction == "outgoing") + ["doubtful"] * event.doubtful
    vector = ", ".join([wording.vector_name(event.vector), *marks])
    return [parties.addresses(event), parties.some_customers(event) or _NOTHING, vector]


def _rates(traffic: Traffic) -> str:
    packets = f"{wording.quantity(traffic.packets_per_second)} pkt/s"
    return (
        f"{wording.quantity(traffic.bits_per_second, 'bit/s')}, {packets}"
        if traffic.bits_per_second
        else packets
    )


def _details(event: Event, *, has_rules: bool) -> Iterator[tuple[str, str]]:
    if event.doubtful:
        yield "doubt", wording.doubt(event)
    if event.ingress:
        yield "ingress", wording.ingress(event.ingress)
    if event.dropped_share is not None:
        yield "dropped", wording.dropped(event.dropped_share)
    # Until a rule stands, someone may have to place one by hand.
    for match in () if has_rules else event.filters:
        yield "filter", f"{filters.in_words(match)}: {filters.verdict(match)}"


def _rule(rule: Deed, now: float, zone: tzinfo) -> str:
    words = rule.route or f"{rule.measure} {rule.victim}"
    if rule.until is None:
        return f"{words}, until after the incident's end"
    overdue = ": OVERDUE, is `respond` running?" if rule.until.timestamp() < now - _OVERDUE_SECONDS else ""
    return f"{words}, until {wording.zoned(rule.until.timestamp(), zone)}{overdue}"


def _override(override: Override, zone: tzinfo) -> str:
    if isinstance(override, FalseAlarm):
        what = f"{override.victim} marked as a false alarm"
    else:
        verb = "banned" if isinstance(override, Ban) else "released"
        what = f"{override.victim} {verb} until {wording.zoned(override.until.timestamp(), zone)}"
    return f"{what}, by {override.who} at {wording.zoned(override.time.timestamp(), zone)}: {override.why}"


def _print_lines(console: Console, headings: Sequence[str], lines: Sequence[_TableLine]) -> None:
    """Rich's own tables take seconds for a few thousand rows."""
    lines = [_TableLine(headings, "bold"), *lines]
    rows = [[printable(cell) for cell in line.cells] for line in lines]
    widths = [0] * len(headings)
    for cells in rows:
        for column, cell in enumerate(cells):
            widths[column] = min(max(widths[column], cell_len(cell)), _WIDEST_PADDING)
    segments = []
    for line, cells in zip(lines, rows, strict=True):
        padded = (cell + " " * (width - cell_len(cell)) for cell, width in zip(cells, widths, strict=False))
        segments += [Segment("  ".join(padded).rstrip(), Style.parse(line.style or "none")), Segment.line()]
        segments += [Segment(f"    {printable(note)}\n") for note in line.notes]
    console.print(Segments(segments), soft_wrap=True, end="")
