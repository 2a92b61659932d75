"""Starts the responder and, under ExaBGP, keeps its process alive whatever goes wrong.

ExaBGP shuts down, with all its sessions and routes, when a process exits five times in about a minute.
"""

import threading
import time
import traceback
from collections.abc import Callable, Mapping
from contextlib import closing
from typing import Any

from ctd_worker.config.load import can_be_read_again, load_config, salvage_config
from ctd_worker.config.model import Config
from ctd_worker.config.reload import Reloader
from ctd_worker.errors import UserError
from ctd_worker.logs import Throttle, log, start_logging
from ctd_worker.respond.bgp.exabgp import ExaBgp
from ctd_worker.respond.bgp.parent import exabgp_is_an_ancestor, talks_through_pipes
from ctd_worker.respond.bgp.pipes import Pipes
from ctd_worker.respond.monitor import Monitor
from ctd_worker.respond.service import Responder

_NEEDED_TO_WAIT = ("metrics_port", "metrics_host", "log_format", "exabgp", "dry_run", "until_end", "max_age")
_PAUSE_AFTER_ERROR, _PAUSE_AFTER_BUG = 1.0, 15.0
_TURN = 0.1

Flags = Mapping[str, Any]
Environment = Mapping[str, str]


def run_responder(flags: Flags, environment: Environment, stop: threading.Event) -> None:
    """Returns when `stop` is set or, under --until-end, when all is done. Raises UserError."""
    if must_stay_up(flags, environment):
        stay_up(flags, environment, stop)
        return
    reloader = Reloader(flags, environment)
    config = reloader.config
    with closing(Monitor()) as monitor:
        speaks = config.respond.exabgp and not config.respond.dry_run
        responder = Responder(
            reloader, monitor, ExaBgp(Pipes(0, 1), monitor.metrics) if speaks else None, stop
        )
        monitor.listen(config, may_fail=True)
        responder.run()


def must_stay_up(flags: Flags, environment: Environment) -> bool:
    """Whether ExaBGP runs this process. It must be told even from settings that have mistakes."""
    known = salvage_config(flags, environment, _NEEDED_TO_WAIT)
    if known.kafka.until_end:
        return False
    return exabgp_is_an_ancestor() or (
        known.respond.exabgp and not known.respond.dry_run and talks_through_pipes()
    )


def stay_up(flags: Flags, environment: Environment, stop: threading.Event, bad_flags: str = "") -> None:
    """`bad_flags` is what is wrong with the command line, if anything. Raises UserError if ExaBGP goes."""
    with closing(Monitor()) as monitor:
        Keeper(flags, environment, monitor, ExaBgp(Pipes(0, 1), monitor.metrics), stop).run(bad_flags)


class Keeper:
    """Makes one responder after another, each from the settings as they then are."""

    def __init__(
        self,
        flags: Flags,
        environment: Environment,
        monitor: Monitor,
        exabgp: ExaBgp,
        stop: threading.Event,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._flags = flags
        self._environment = environment
        self._monitor = monitor
        self._exabgp = exabgp
        self._stop = stop
        self._clock = clock
        self._throttle = Throttle(clock=clock)
        self._reloader: Reloader | None = None
        self._config: Config | None = None
        """What the latest responder began with."""
        self._last_working = clock()

    def run(self, bad_flags: str = "") -> None:
        while not self._stop.is_set():
            try:
                if bad_flags:
                    raise UserError(f"{bad_flags} Mend the `run` line, and restart ExaBGP")
                self._respond()
            except UserError as error:
                self._wait(str(error), _PAUSE_AFTER_ERROR)
            except Exception as error:
                place = traceback.extract_tb(error.__traceback__)[-1]
                self._wait(f"a bug in {place.filename}, line {place.lineno}: {error!r}", _PAUSE_AFTER_BUG)

    def _respond(self) -> None:
        if self._reloader is None or self._settings_changed():
            self._reloader = self._config = None
            self._reloader = Reloader(self._flags, self._environment)
        self._config = self._reloader.config
        self._monitor.listen(self._config, may_fail=False)
        responder = Responder(self._reloader, self._monitor, self._exabgp, self._stop)
        try:
            responder.run(outdated=self._settings_changed)
        finally:
            if responder.has_caught_up:
                self._last_working = self._clock()

    def _settings_changed(self) -> bool:
        """Raises UserError if they now have a mistake."""
        flags, environment = self._flags, self._environment
        return can_be_read_again(flags, environment) and load_config(flags, environment) != self._config

    def _wait(self, problem: str, seconds: float) -> None:
        known = salvage_config(self._flags, self._environment, _NEEDED_TO_WAIT)
        if self._config is None:
            start_logging(known.monitoring.log_format)
        self._monitor.listen(known, may_fail=False)
        self._monitor.health.obstacle = problem
        if not self._exabgp.gone and self._throttle.allows(problem):
            log.error("not responding, but staying up so that ExaBGP does: %s", problem)
        # An earlier run may have left rules in ExaBGP. As in any outage, they stay until --max-age.
        settings, until = known.respond, self._clock() + seconds
        overdue = settings.is_stale(self._last_working, self._clock())
        withdraws = overdue and settings.exabgp and not settings.dry_run
        while self._clock() < until and not self._stop.wait(_TURN):
            self._monitor.health.turn()
            self._exabgp.turn(() if withdraws else None)
            if self._exabgp.gone:
                raise UserError(problem)
