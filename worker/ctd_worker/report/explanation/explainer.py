"""Following one host through a replay."""

from collections.abc import Callable

from ctd_worker.detect.networks import Network
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.detect.witness import IncomingStep, OutgoingStep
from ctd_worker.errors import UserError
from ctd_worker.report.explanation.findings import MAIN_KIND, Finding
from ctd_worker.report.explanation.incoming import Reception
from ctd_worker.report.explanation.outgoing import Emission
from ctd_worker.report.explanation.rises import HostMean, HostRate
from ctd_worker.report.wording import counted, duration, moment
from ctd_worker.steps.keys import address_keys

_NOTHING = HostRate(0.0, 0.0, 0.0, 0.0)


class _Story:
    """What has been told of one direction."""

    def __init__(self, settings: DetectorSettings, write: Callable[[str], None]) -> None:
        self.level, self.steps_told, self.rises = HostMean(settings), 0, 0
        self._write = write
        self._told: set[frozenset[str]] = set()
        """The causes of each step of the present rise."""

    def tell(self, headline: str, findings: list[Finding], *, rose: bool) -> None:
        """A step that has the causes of an earlier one of its rise gets a single line."""
        causes = [each.cause for each in findings if each.cause != MAIN_KIND]
        if frozenset(causes) in self._told:
            self._write(f"{headline} As before: {'; '.join(causes)}.")
        else:
            self._write("\n    ".join([headline, *map(str, findings)]))
        self._told.add(frozenset(causes))
        self.steps_told, self.rises = self.steps_told + 1, self.rises + rose

    def stay_silent(self) -> None:
        self._told.clear()

    def summary(self) -> str:
        if self.rises:
            return f"rose in {counted(self.rises, 'step')}, to {self.level.peak} at most"
        since = " above what it had from the start" if self.steps_told else ""
        return f"never rose{since}, and was {self.level.peak} at most"


class Explainer:
    """A `Witness` that writes, for each step in which the host rose, what the detector made of it."""

    def __init__(self, address: str, settings: DetectorSettings, write: Callable[[str], None]) -> None:
        """`write` is given whole lines, without the last newline. Raises UserError for what it cannot do."""
        try:
            self._host = Network.parse(address)
        except ValueError:
            raise UserError(f"--explain takes an address such as 192.0.2.10, not {address!r}") from None
        if not self._host.is_host:
            raise UserError(f"--explain takes one address, not the prefix {address}: name a host in it")
        if settings.detector == "paper":
            raise UserError(
                "--explain needs the residual detector; the paper's rule has no limits to explain"
            )
        self._settings, self._write, self._is_a_source = settings, write, False
        self._received, self._sent = _Story(settings, write), _Story(settings, write)

    def see_incoming(self, step: IncomingStep) -> None:
        inflow, story = step.evidence.inflow, self._received
        self._is_a_source = self._is_a_source or address_keys(self._host.address)[0] in inflow.source_keys
        numbers = inflow.hosts_in(self._host)
        if not len(numbers):
            story.level.learn(_NOTHING, inflow.steps, rose=False)
            return
        host = Reception(self._host, int(numbers[0]), step)
        now, rose = host.reading, story.level.has_risen(host.reading, step.policy.of_target(self._host, 0))
        if rose or host.stood_out:
            usual = host.usual if host.is_watched else story.level.mean
            average = f" on average over {duration(inflow.steps * inflow.seconds)}" * (inflow.steps > 1)
            sources = counted(round(now.sources), "source")
            story.tell(
                f"{self._at(inflow.step)} received {now} from {sources}{average}; "
                f"usually {usual} from {usual.sources:,.0f}.",
                host.findings(),
                rose=rose or not step.evidence.what.ticks.warming,
            )
        else:
            story.stay_silent()
        story.level.learn(now, inflow.steps, rose=rose)

    def see_outgoing(self, step: OutgoingStep) -> None:
        host, story = Emission(self._host, step), self._sent
        rose = story.level.has_risen(host.reading, step.policy.of_target(self._host, 0))
        if rose or host.stood_out:
            headline = (
                f"{self._at(step.outflow.sent.inflow.step)} sent {host.reading}; usually {story.level.mean}."
            )
            story.tell(headline, host.findings(), rose=rose)
        else:
            story.stay_silent()
        story.level.learn(host.reading, 1, rose=rose)

    def finish(self) -> None:
        if self._received.level.peak:
            self._write(f"What {self._host} received {self._received.summary()}.")
        else:
            self._write(
                f"{self._host} was never seen as a destination{', only as a source' * self._is_a_source}."
            )
        if self._sent.level.peak:
            self._write(f"What {self._host} sent out {self._sent.summary()}.")
        elif self._is_a_source and not self._received.level.peak:
            self._write("What a host sends is judged only with --outbound, and only if it leaves --protect.")

    def _at(self, step: int) -> str:
        """The end of the step, as in events."""
        return f"{moment((step + 1) * self._settings.step)}  {self._host}"
