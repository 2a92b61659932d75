"""The `run` command."""

import os

from ctd_worker.cli.flags import with_flags
from ctd_worker.cli.signals import stop_on_signal
from ctd_worker.config.options import GROUPS
from ctd_worker.config.reload import Reloader
from ctd_worker.kafka.worker import run_worker
from ctd_worker.metrics import Metrics


@with_flags(*GROUPS, client=True, prepare=lambda flags: Reloader(flags, os.environ))
def run(reloader: Reloader) -> None:
    """Detect attacks in a Kafka topic, and publish them to another."""
    run_worker(reloader.config, Metrics(), stop_on_signal(), reloader)
