"""The metrics and the probes of `respond`. They outlast a change of its settings."""

from contextlib import ExitStack

from ctd_worker.config.model import Config
from ctd_worker.config.options.respond import METRICS_PORT
from ctd_worker.errors import UserError
from ctd_worker.health import Health, serving
from ctd_worker.logs import log, printable
from ctd_worker.respond.metrics import RespondMetrics


class ResponderHealth(Health):
    """Ready means that an event published at this moment would be acted on."""

    obstacle: str | None = "the topic is not open"

    def why_unready(self) -> str | None:
        obstacle = self.obstacle
        return self.why_dead() or (obstacle and printable(obstacle))


class Monitor:
    def __init__(self) -> None:
        self.metrics = RespondMetrics()
        self.health = ResponderHealth()
        self.metrics.ready.set_function(lambda: self.health.why_unready() is None)
        self._server = ExitStack()
        self._address: tuple[str, int] | None = None

    def listen(self, config: Config, *, may_fail: bool) -> None:
        """Serve the routes where the settings say. Raises UserError if `may_fail` and they name the port."""
        port = config.respond.metrics_port
        address = (config.monitoring.metrics_host, METRICS_PORT if port is None else port)
        if address == self._address:
            return
        self.close()
        self._address = address
        try:
            self._server.enter_context(serving(*address, self.metrics.registry, self.health))
        except UserError as error:
            if may_fail and port is not None:
                raise
            # A port that is taken is no reason to leave attacks alone.
            log.warning("%s", error)

    def close(self) -> None:
        self._server.close()
