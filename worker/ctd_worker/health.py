"""Whether the worker is doing its job, and the HTTP routes that say so."""

import socket
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from http.server import ThreadingHTTPServer

from prometheus_client import CollectorRegistry, MetricsHandler

from ctd_worker.errors import UserError
from ctd_worker.logs import log, printable
from ctd_worker.metrics import Impairment

STALL_SECONDS = 120.0
"""Longer than any one call to the broker may take, so that an outage does not get the worker killed."""


class Health:
    """Alive means that the loop is turning; ready, that nothing keeps it from detecting or standing by.

    An impairment is such a thing. It shows in the log, in readiness and in the metric `ctd_impaired`.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._last_turn = clock()
        self._impairments: dict[tuple[Impairment, Hashable], str] = {}

    def impair(
        self,
        cause: Impairment,
        message: str,
        owner: Hashable = None,
        *,
        quietly: bool = False,
        anew: bool = False,
    ) -> None:
        """`message` names the cause and the remedy. It is logged once or, with `anew`, whenever it changes.

        `owner` tells apart the shards of one process. Any thread may call this.
        """
        before = self._impairments.get((cause, owner))
        self._impairments[cause, owner] = message
        if not quietly and (before is None or (anew and before != message)):
            log.error("%s", message)

    def mend(self, cause: Impairment, message: str = "", owner: Hashable = None) -> None:
        """End an impairment. `message` is logged if there was one."""
        if self._impairments.pop((cause, owner), None) and message:
            log.info("%s", message)

    def is_impaired(self, cause: Impairment) -> bool:
        return any(found == cause for found, _ in list(self._impairments))

    def turn(self) -> None:
        self._last_turn = self._clock()

    def loop_age(self) -> float:
        return self._clock() - self._last_turn

    def why_dead(self) -> str | None:
        stalled = self.loop_age()
        return f"the loop has not turned for {stalled:.0f}s" if stalled > STALL_SECONDS else None

    def why_unready(self) -> str | None:
        return self.why_dead() or "\n".join(map(printable, list(self._impairments.values()))) or None


@contextmanager
def serving(host: str, port: int, registry: CollectorRegistry, health: Health) -> Iterator[None]:
    """Serve the routes from a background thread. Port 0 serves nothing."""
    if not port:
        yield
        return
    probes = {"/healthz": health.why_dead, "/readyz": health.why_unready}

    class Routes(MetricsHandler):
        timeout = 10

        def do_GET(self) -> None:
            path = self.path.partition("?")[0]
            if path == "/metrics":
                super().do_GET()
                return
            problem = probes[path]() if path in probes else "try /metrics, /healthz or /readyz"
            self.send_response(404 if path not in probes else 503 if problem else 200)
            self.send_header("Content-Type", "text/plain")
            self.end_headers()
            self.wfile.write(f"{problem or 'ok'}\n".encode())

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

        def handle_error(self, request: object, client_address: object) -> None:
            """A scraper that hangs up is no reason for a traceback."""

    try:
        server = Server((host, port), Routes.factory(registry))
    except OSError as error:
        raise UserError(
            f"cannot serve metrics on {host}:{port}: {error.strerror}; change --metrics-port (0: off)"
        ) from None
    with server:
        threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.2}, daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
