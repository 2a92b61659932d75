"""What a worker tries out before it stands by, so that its takeover cannot fail on its own settings."""

import time

from confluent_kafka import Consumer

from ctd_worker.kafka.roles.context import Context
from ctd_worker.kafka.state.restore import restore
from ctd_worker.metrics import Metrics
from ctd_worker.pipeline import Pipeline

_FIRST_SNAPSHOT_SECONDS = 2.0
_RECHECK_SECONDS = 60.0
"""A worker with other settings, or of a newer release, may have taken over meanwhile."""


class Standby:
    """Raises UserError, as a takeover would. It disturbs no active worker."""

    def __init__(self, context: Context, member: Consumer) -> None:
        self._context = context
        self._next_check = 0.0
        # The brokers judge the producer's settings and rights. A shard's own id would fence its owner.
        context.transactions(f"{context.config.kafka.model_group}-standby", member).close()
        self.watch()

    def watch(self) -> None:
        """Open the first shard's snapshot, if it is time to. All shards have the same settings."""
        if time.monotonic() < self._next_check:
            return
        config = self._context.config
        if snapshot := restore(self._context, 0, as_owner=False).snapshot:
            Pipeline(config.detector, config.timing, Metrics(), snapshot.pipeline)
        self._next_check = time.monotonic() + (_RECHECK_SECONDS if snapshot else _FIRST_SNAPSHOT_SECONDS)
