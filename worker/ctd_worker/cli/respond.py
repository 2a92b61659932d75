"""The `respond` command."""

from ctd_worker.cli.flags import with_settings
from ctd_worker.cli.signals import stop_on_signal
from ctd_worker.config.model import Config
from ctd_worker.config.options import RESPOND
from ctd_worker.respond.service import run_responder


@with_settings(*RESPOND, client=True)
def respond(config: Config) -> None:
    """Act on detections: post to a webhook, run a script, or announce BGP rules."""
    run_responder(config, stop_on_signal())
