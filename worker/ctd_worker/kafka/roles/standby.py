"""What a worker tries out before it stands by, so that its takeover cannot fail on its own settings."""

from confluent_kafka import Consumer

from ctd_worker.kafka.roles.context import Context
from ctd_worker.kafka.state.restore import restore
from ctd_worker.logs import Throttle
from ctd_worker.metrics import Metrics
from ctd_worker.pipeline import Pipeline

_RECHECK_SECONDS = 2.0


class Standby:
    """Raises UserError, as a takeover would. It disturbs no active worker."""

    def __init__(self, context: Context, member: Consumer) -> None:
        self._context = context
        self._throttle = Throttle(_RECHECK_SECONDS)
        self._has_seen_snapshot = False
        # The brokers judge the producer's settings and rights. A shard's own id would fence its owner.
        context.transactions(f"{context.config.kafka.model_group}-standby", member).close()
        self.watch()

    def watch(self) -> None:
        """Open the first shard's snapshot, as soon as there is one. All shards have the same settings."""
        if self._has_seen_snapshot or not self._throttle.allows("snapshot"):
            return
        config = self._context.config
        if snapshot := restore(self._context, 0).snapshot:
            Pipeline(config.detector, config.timing, Metrics(), snapshot.pipeline)
            self._has_seen_snapshot = True
