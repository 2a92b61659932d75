"""The `demo` command."""

import logging
import math
import secrets
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from datetime import UTC
from pathlib import Path
from typing import Annotated

import typer
from confluent_kafka import KafkaException
from rich.console import Console
from rich.text import Text

from ctd_worker.cli.display import EventPrinter, make_console, print_table
from ctd_worker.cli.flags import with_settings
from ctd_worker.cli.listings import print_situations
from ctd_worker.cli.report import write_page
from ctd_worker.cli.signals import stop_on_signal
from ctd_worker.cli.tail import read_events
from ctd_worker.config.load import load_config
from ctd_worker.config.model import Config
from ctd_worker.demo.cluster import INPUT_PARTITIONS, Cluster, embedded_cluster
from ctd_worker.demo.feed import feed, when_due
from ctd_worker.demo.network import CUSTOMERS, PROTECTED, REPORTED_VICTIM
from ctd_worker.demo.outcome import delay, incident_for, rightly_named
from ctd_worker.demo.scenario import Scenario
from ctd_worker.detect.events import Event
from ctd_worker.errors import UserError
from ctd_worker.flows.records import Flows
from ctd_worker.history.archive import Archive
from ctd_worker.history.customer_report import customer_report
from ctd_worker.history.search import incidents_between
from ctd_worker.history.standing import read_situations
from ctd_worker.kafka.cluster.failures import describe
from ctd_worker.kafka.worker import run_worker
from ctd_worker.logs import log
from ctd_worker.metrics import Metrics
from ctd_worker.report import wording
from ctd_worker.report.incidents import gather

_TRAFFIC_TOPIC = "ctd-demo-flows"


def _kafka(text: str, metavar: str = "TOPIC") -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(metavar=metavar, help=text, rich_help_panel="Kafka")
    return option


# The cluster and the topics are taken from flags alone. Beside a production worker, its variables and its
# config file name the real ones, where made-up attacks would page someone.
@with_settings(client=True)
def demo(
    given: Config,
    bootstrap_servers: Annotated[
        str | None, _kafka("A real cluster, in place of the embedded one.", "HOST:PORT")
    ] = None,
    input_topic: Annotated[str | None, _kafka("Write flows here, not to a temporary topic.")] = None,
    output_topic: Annotated[str | None, _kafka("Publish detections here, not to a temporary topic.")] = None,
    keep_going: Annotated[
        bool, typer.Option("--keep-going", help="Go on in real time, with attacks recurring, until stopped.")
    ] = False,
    traffic_only: Annotated[
        bool,
        typer.Option("--traffic-only", help=f"Run no worker: only fill --input-topic, or {_TRAFFIC_TOPIC}."),
    ] = False,
    report: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the customer's report here, not to a temporary file."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="Seed of the generated traffic.")] = 0,
    metrics_port: Annotated[
        int, typer.Option(metavar="PORT", help="Serve /metrics on loopback; 0: off.")
    ] = 0,
) -> None:
    """Send generated traffic with constructed attacks through Kafka and the worker; show what it finds."""
    if traffic_only and not bootstrap_servers:
        raise UserError("--traffic-only needs --bootstrap-servers: nobody else reads the embedded cluster")
    stop, console = stop_on_signal(), make_console()
    if not traffic_only and log.level == logging.INFO:
        log.setLevel(logging.WARNING)
    group = f"ctd-demo-{secrets.token_hex(4)}"
    temporary = {"input_topic": f"{group}-flows", "output_topic": f"{group}-detections"}
    with ExitStack() as cleanup:
        flags = {
            "bootstrap_servers": bootstrap_servers or cleanup.enter_context(embedded_cluster()),
            "client": [f"{key}={value}" for key, value in given.kafka.client.items() if bootstrap_servers],
            "input_topic": input_topic or (_TRAFFIC_TOPIC if traffic_only else temporary["input_topic"]),
            "output_topic": output_topic or temporary["output_topic"],
            "group": group,
            "from_beginning": True,
            "until_end": not keep_going,
            "metrics_port": metrics_port,
        }
        is_one_off = not (keep_going or traffic_only)
        hoster = {"customers": "customers.csv", "protect": PROTECTED, "outbound": is_one_off}
        config = load_config(flags | hoster, {}, lambda _: CUSTOMERS.encode())
        cluster = Cluster(config.kafka)
        if bootstrap_servers and not traffic_only:
            own = [config.kafka.state_topic, config.kafka.dead_letter_topic, *temporary.values()]
            own.append(f"{temporary['output_topic']}-actions")
            cleanup.callback(cluster.remove, own)
        kind = "Kafka" if bootstrap_servers else "An embedded Kafka cluster"
        console.print(f"{kind} is at {config.kafka.bootstrap_servers}.")
        scenario = Scenario.up_to(time.time(), config.timing.step, seed, endless=keep_going)
        if is_one_off:
            # A topic that is kept must not be left with an incident that never ends.
            scenario = scenario.with_outgoing_flood(to_the_end=output_topic is None)
        try:
            show = _Show(config, cluster, scenario, stop, console)
            if is_one_off:
                show.once(report)
            else:
                (show.traffic if traffic_only else show.live)()
        except KafkaException as error:
            raise UserError(f"Kafka failed: {describe(error)}") from None


class _Show:
    """The three ways in which the demo runs."""

    def __init__(
        self, config: Config, cluster: Cluster, scenario: Scenario, stop: threading.Event, console: Console
    ) -> None:
        self._config = config
        self._cluster = cluster
        self._scenario = scenario
        self._stop = stop
        self._console = console
        self._printer = EventPrinter(console)
        self._topic = config.kafka.input_topic
        self._input_ends = cluster.open_topic(self._topic, INPUT_PARTITIONS)

    def traffic(self) -> None:
        blocks = self._scenario.blocks()
        if any(self._input_ends.values()):
            # A worker that has read the topic is past these times, and would drop the records as late.
            if self._scenario.endless:
                now = time.time()
                blocks = (block.take(block.ts >= now) for block in blocks)
            else:
                log.warning(
                    "%s is not empty; its worker will drop records older than its newest", self._topic
                )
        self._feed(blocks)

    def once(self, report: Path | None) -> None:
        detections = self._prepare_worker()
        self._feed(self._scenario.blocks())
        self._console.print("The worker is reading them...")
        run_worker(self._config, Metrics(), self._stop)
        if self._stop.is_set():
            raise UserError("the demo was stopped before its end")
        self._console.print(f"\nRead back from {self._config.kafka.output_topic}:\n", style="bold")
        now = time.time()
        # Each of the three mostly waits for its connections.
        with ThreadPoolExecutor() as pool:
            situations = pool.submit(read_situations, self._config.kafka, now)
            letter = pool.submit(self._latest_report, now)
            events = sorted(detections, key=lambda event: event.time)
        for event in filter(self._printer.is_news, events):
            self._printer.show(event)
        judge(self._console, self._scenario, events)
        self._console.print("\n$ ctd-worker status", style="bold")
        print_situations(self._console, situations.result(), now, UTC)
        self._write_report(*letter.result(), report)

    def live(self) -> None:
        detections = self._prepare_worker()
        with ThreadPoolExecutor() as pool:
            jobs = [
                pool.submit(self._feed, self._scenario.blocks()),
                pool.submit(run_worker, self._config, Metrics(), self._stop),
            ]
            for job in jobs:
                job.add_done_callback(lambda _: self._stop.set())
            try:
                for event in detections:
                    self._printer.show(event)
            finally:
                self._stop.set()
        for job in jobs:
            job.result()

    def _latest_report(self, now: float) -> tuple[Event, str]:
        incidents = incidents_between(Archive(self._config.kafka), self._scenario.start, math.inf, now)
        event = [each.latest for each in incidents if each.latest.victim == REPORTED_VICTIM][-1]
        return event, customer_report(self._config, event.id, None, UTC, now)

    def _write_report(self, event: Event, page: str, path: Path | None) -> None:
        try:
            path = path or Path(tempfile.mkdtemp(prefix="ctd-demo-")) / "report.html"
        except OSError as error:
            # The image needs no writable file system, and the demo has succeeded all the same.
            log.warning("no report was written (%s); name a file with --report", error.strerror)
            return
        write_page(page, path)
        self._console.print(f"\n$ ctd-worker report {event.id} --output {path}", style="bold", soft_wrap=True)
        self._console.print(
            f"The report for {event.customers[0]} is at {path.absolute().as_uri()}", soft_wrap=True
        )

    def _prepare_worker(self) -> Iterator[Event]:
        """Set aside what earlier runs left in the topics. Returns this run's events, read lazily."""
        settings = self._config.kafka
        if any(self._input_ends.values()):
            self._cluster.start_group_at(self._input_ends)
        starts = self._cluster.open_topic(settings.output_topic)
        return (event for event, _ in read_events(settings, Event, self._stop, starts))

    def _feed(self, blocks: Iterable[Flows]) -> None:
        scenario = self._scenario
        if scenario.endless:
            self._console.print(f"Writing generated traffic to {self._topic} in real time; Ctrl-C stops it.")
        else:
            length = wording.duration(scenario.end - scenario.start)
            self._console.print(f"Writing {length} of generated traffic to {self._topic}...")
        sent = feed(
            self._cluster.clients.producer(), self._topic, self._input_ends, when_due(blocks, self._stop)
        )
        self._console.print(f"Wrote {sent:,} flow records.")


def judge(console: Console, scenario: Scenario, events: list[Event]) -> None:
    """Show what was injected beside what was reported. Raises UserError if an attack was missed."""
    incidents = gather(events)
    rows: list[list[str | Text]] = []
    missed, expected = [], set()
    for attack in scenario.attacks:
        if incident := incident_for(attack, incidents):
            expected.add(incident.first.id)
            result = Text(wording.vector_name(incident.latest.vector), "green")
            right = f"{rightly_named(attack, incident)}/{len(incident.latest.attackers)}"
            rows.append(
                [attack.name, attack.target, result, wording.duration(delay(attack, incident)), right]
            )
        else:
            missed.append(attack.name)
            rows.append([attack.name, attack.target, Text("MISSED", "bold red")])
    for decoy in scenario.decoys:
        alarmed = incident_for(decoy, incidents)
        result = Text("FALSE ALARM", "bold red") if alarmed else Text("no alarm", "green")
        rows.append([f"Decoy: {decoy.name}", decoy.target, result])
    console.print()
    print_table(console, ("Injected", "Target", "Reported", "After", "Named right"), rows)
    total, false_alarms = (
        len(scenario.attacks),
        wording.counted(len(incidents) - len(expected), "false alarm"),
    )
    console.print(
        f"\nFound {total - len(missed)} of {total} constructed attacks, with {false_alarms}.", style="bold"
    )
    if missed:
        raise UserError(f"not on the detections topic: {', '.join(missed)}")
