"""Events and incidents for a person at a terminal. What comes from outside is shown as plain text."""

import sys
from collections.abc import Iterable, Mapping, Sequence

from msgspec.structs import replace
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ctd_worker.detect.events import Event, Traffic
from ctd_worker.logs import printable
from ctd_worker.report import filters, parties, wording
from ctd_worker.report.incidents import changes_advice, gather, tabulate

MAX_TABLE_ROWS = 20
_ATTACKERS_SHOWN = 3
_UNWRAPPED_WIDTH = 200
_MOST_FOLLOWED = 10_000  # incidents; one whose end never comes must not be remembered for ever
_STYLES = {"start": "bold red", "update": "yellow", "end": "green"}


def make_console(*, stderr: bool = False) -> Console:
    """One that takes no markup from what it prints, and does not wrap for a file or a pipe."""
    stream = sys.stderr if stderr else sys.stdout
    width = None if stream.isatty() else _UNWRAPPED_WIDTH
    return Console(stderr=stderr, width=width, markup=False, emoji=False, highlight=False)


class EventPrinter:
    """Prints a line for each event, and under it what it takes to act, wherever that is news."""

    def __init__(self, console: Console) -> None:
        self._console = console
        self._advised: dict[str, Event] = {}
        """For each open incident, the last event that was shown in full."""

    def is_news(self, event: Event) -> bool:
        """Whether it is anything but an update that repeats the advice last shown."""
        before = self._advised.get(event.id)
        return event.event != "update" or before is None or changes_advice(before, event)

    def show(self, event: Event) -> None:
        headline = Text.assemble(
            (printable(wording.moment(event.time)), "dim"),
            (f"  {event.event.upper():<6} ", _STYLES[event.event]),
            (printable(parties.addresses(event)), "bold"),
            f" ({printable(parties.some_customers(event))})" if event.customers else "",
            "  " + ", ".join(_facts(event)),
        )
        self._console.print(headline, soft_wrap=True)
        if not self.is_news(event):
            return
        before = self._advised.pop(event.id, None)
        if event.event == "end":
            return
        for label, text in _details(event, before if event.event == "update" else None):
            self._console.print(Text.assemble((f"    {label:<10}", "dim"), text), soft_wrap=True)
        self._advised[event.id] = replace(event, attackers=[])
        if len(self._advised) > _MOST_FOLLOWED:
            del self._advised[next(iter(self._advised))]


def print_table(console: Console, headings: Sequence[str], rows: Iterable[Sequence[str | Text]]) -> None:
    """Three columns of words, of which the second is an address, and then figures."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, heading in enumerate(headings):
        # An address that is broken across lines reads as another address.
        table.add_column(
            heading, justify="left" if index < 3 else "right", overflow="fold", no_wrap=index == 1
        )
    for row in rows:
        table.add_row(*(cell if isinstance(cell, Text) else _plain(cell) for cell in row))
    console.print(table)


def print_summary(
    events: Iterable[Event],
    counts: Mapping[str, int],
    seconds: float,
    open_peaks: Mapping[str, Traffic] | None = None,
) -> None:
    """Tell standard error what a replay read and found.

    `counts` holds records by outcome, and `open_peaks` the peaks of the incidents that have not ended, by id.
    """
    console = make_console(stderr=True)
    outcomes = ", ".join(f"{count:,} {name.replace('_', '-')}" for name, count in counts.items() if count)
    read = f"Read {wording.counted(sum(counts.values()), 'record')} in {wording.duration(seconds)}"
    console.print(f"{read}: {outcomes}." if outcomes else f"{read}.")
    incidents = gather(events)
    if not incidents:
        console.print("No incidents.")
        return
    for incident in incidents:
        incident.reach((open_peaks or {}).get(incident.first.id, incident.peak))
    found = wording.counted(len(incidents), "incident")
    if len(incidents) > MAX_TABLE_ROWS:
        found += f", of which the {MAX_TABLE_ROWS} with the most packets/s"
        largest = sorted(incidents, key=lambda incident: -incident.peak.packets_per_second)[:MAX_TABLE_ROWS]
        incidents = sorted(largest, key=lambda incident: incident.began)
    console.print(f"{found}:\n")
    print_table(console, *tabulate(incidents))
    if doubtful := [incident.latest for incident in incidents if incident.latest.doubtful]:
        console.print("\nDoubtful:")
        for event in doubtful:
            line = f"{wording.moment(event.began)}  {parties.addresses(event)}  {wording.doubt(event)}"
            console.print(_plain(line), soft_wrap=True)


def _facts(event: Event) -> Iterable[str]:
    summary = event.summary
    traffic = summary.peak if summary else event.traffic
    yield wording.vector_name(event.vector)
    if event.direction == "outgoing":
        yield "outgoing"
    if event.doubtful:
        yield "doubtful"
    if summary:
        yield f"lasted {wording.duration(summary.duration_seconds)}"
    yield f"{'peak ' if summary else ''}{wording.quantity(traffic.packets_per_second)} pkt/s"
    if traffic.bits_per_second:
        yield wording.quantity(traffic.bits_per_second, "bit/s")
    if event.direction == "incoming":
        yield wording.counted(event.attacker_count, "attacker")
    if event.dropped_share is not None:
        yield f"{wording.share(event.dropped_share)} dropped"
    if ending := wording.unusual_ending(event):
        yield ending


def _details(event: Event, before: Event | None) -> Iterable[tuple[str, Text]]:
    if before:
        yield "changed", _plain(_change(before, event), "bold yellow")
    if event.doubtful:
        yield "doubt", _plain(wording.doubt(event), "yellow")
    if event.excess:
        yield "excess", _plain(wording.excess(event.excess))
    packets, sources = wording.quantity(event.usual.packets_per_second), wording.quantity(event.usual.sources)
    senders = "sent outward" if event.direction == "outgoing" else f"from {sources} sources a step"
    yield "usually", _plain(f"{packets} pkt/s {senders}")
    for match in event.filters:
        attack, usual = wording.share(match.attack_share), wording.share(match.usual_share)
        verdict = _plain(filters.verdict(match), "green" if match.safe else "bold yellow")
        shares = f" ({attack} of the attack, {usual} of usual traffic)"
        yield "filter", Text.assemble(_plain(filters.in_words(match)), ": ", verdict, shares)
        yield "", _plain(filters.expression(event.victim, match), "dim")
        if match.reason:
            yield "", _plain(match.reason)
    if not event.filters:
        yield "filter", _plain(filters.vector_expression(event))
    yield "attackers", _plain(wording.some_attackers(event, _ATTACKERS_SHOWN))
    if event.ingress:
        yield "ingress", _plain(wording.ingress(event.ingress))
    if event.source_asns and not event.spoofed:
        yield "networks", _plain(wording.source_asns(event.source_asns))
    if event.resembles:
        yield "resembles", _plain(wording.resemblance(event.resembles))


def _change(before: Event, event: Event) -> str:
    changes = []
    if before.doubtful != event.doubtful:
        changes.append("it is now doubtful" if event.doubtful else "it is no longer in doubt")
    if (earlier := wording.vector_name(before.vector)) != wording.vector_name(event.vector):
        changes.append(f"the vector, from {earlier}")
    elif not filters.same_advice(before.filters, event.filters):
        changes.append("the filters")
    return "; ".join(changes)


def _plain(text: str, style: str = "") -> Text:
    return Text(printable(text), style)
