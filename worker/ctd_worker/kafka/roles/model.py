"""The default role and `--role detect`: run the model of each shard that the group hands to this worker."""

import math
import time
from contextlib import closing

from confluent_kafka import OFFSET_END, Consumer, TopicPartition

from ctd_worker.kafka.cluster.failures import NoAnswerError, free_old_clients, heed
from ctd_worker.kafka.cluster.survey import Survey
from ctd_worker.kafka.roles.context import POLL_SECONDS, Context
from ctd_worker.kafka.roles.shard import Shard
from ctd_worker.kafka.roles.standby import Standby
from ctd_worker.logs import Throttle, log

_SHOW_SECONDS = 5.0


class ModelRole:
    """The group shares out the partitions of the state topic, not of the input.

    Whoever holds state partition n runs shard n and reads all of its input. With one shard, every other
    member holds nothing, and so stands by.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
        self._joined = False
        self._held: set[int] = set()
        self._shards: dict[int, Shard] = {}
        self._standby: Standby | None = None
        self._throttle = Throttle()
        self._showing = Throttle(_SHOW_SECONDS)
        self._stages_shown: object = None
        self._member = context.clients.consumer(context.config.kafka.model_group)
        self._member.subscribe(
            [context.config.kafka.state_topic], self._on_assign, self._on_revoke, self._on_lost
        )

    def turn(self, survey: Survey | None, *, can_commit: bool) -> bool:
        notice = self._member.poll(0 if self._shards else POLL_SECONDS)
        if notice is not None and (error := notice.error()) is not None:
            heed(error, self._throttle)
        if self._joined and survey and survey.settled:
            if not self._held:
                self._stand_by()
            # One at a time, with a poll between: a restore is slow, and the group may move on meanwhile.
            elif self._open_a_shard(survey):
                return False
        timeout = POLL_SECONDS / max(len(self._shards), 1)
        try:
            finished = [shard.turn(timeout, survey, can_commit=can_commit) for shard in self._shards.values()]
        except NoAnswerError as error:
            self._start_again(error)
            return False
        self._note_if_started()
        if survey:
            self._show()
        return bool(finished) and all(finished) and self._held == self._shards.keys()

    def commit(self) -> None:
        for shard in self._shards.values():
            shard.save()

    def close(self) -> None:
        # Whatever else fails, the member must leave: its heartbeats would keep the shards from everyone.
        with closing(self._member):
            self._drop(set(self._held))

    def _open_a_shard(self, survey: Survey) -> bool:
        context, unopened = self._context, self._held - self._shards.keys()
        if not unopened:
            return False
        self._standby = None
        context.health.impair("starting", "restoring the model", quietly=True)
        if not context.guard.admits():
            return False
        number = min(unopened)
        shard = self._shards[number] = Shard(context, number, self._member, survey)
        self._show()
        self._note_if_started()
        origin = "restored from its snapshot" if shard.is_restored else "with a new model"
        log.info("active for shard %d, %s", number, origin)
        return True

    def _note_if_started(self) -> None:
        live = {number for number, shard in self._shards.items() if shard.is_live}
        if self._joined and live and live == self._held:
            self._context.health.mend("starting")

    def _start_again(self, error: NoAnswerError) -> None:
        """The shards are restored with new clients. Leaving the group too would cost seconds more."""
        self._context.health.impair("starting", "starting again from the last commit", quietly=True)
        log.warning("starting again from the last commit, after: %s", error)
        while self._shards:
            self._shards.popitem()[1].close()
        self._show()
        free_old_clients()

    def _stand_by(self) -> None:
        context = self._context
        if self._standby:
            self._standby.watch()
            context.health.mend("starting")
        elif context.guard.admits():
            self._standby = Standby(context, self._member)
            context.health.mend("starting")
            log.info("standing by: another worker of the group is active")

    def _on_assign(self, member: Consumer, partitions: list[TopicPartition]) -> None:
        # They serve only as locks, so nothing is fetched.
        locks = [TopicPartition(place.topic, place.partition, OFFSET_END) for place in partitions]
        member.incremental_assign(locks)
        member.pause(locks)
        self._held |= {lock.partition for lock in locks if lock.partition < self._context.shards}
        self._joined = True

    def _on_revoke(self, _member: Consumer, partitions: list[TopicPartition]) -> None:
        """The next owner starts from the last commit, and redoes the rest."""
        lost = self._held & {place.partition for place in partitions}
        for number in sorted(lost):
            log.info("no longer active for shard %d", number)
        self._drop(lost)

    def _on_lost(self, member: Consumer, partitions: list[TopicPartition]) -> None:
        self._joined = False
        self._context.lost_the_group()
        self._on_revoke(member, partitions)

    def _drop(self, numbers: set[int]) -> None:
        self._held -= numbers
        for number in numbers & self._shards.keys():
            self._shards.pop(number).close()
        if not self._held:
            self._context.metrics.exporters.forget()
        self._show()

    def _show(self) -> None:
        metrics, shards = self._context.metrics, self._shards.values()
        # The models change with steps, and with a change of settings, which may wait a little to be shown.
        stages = [(shard.pipeline.steps_judged, shard.pipeline.silenced, shard.is_live) for shard in shards]
        if stages != self._stages_shown or self._showing.allows("models"):
            self._stages_shown = stages
            self._show_models()
        metrics.lag.set(sum(shard.source.reader.lag for shard in shards))
        first_open = min((shard.pipeline.first_open for shard in shards), default=math.inf)
        closed = first_open * self._context.config.timing.step
        # A function, so that the delay goes on growing while the loop waits for Kafka.
        metrics.watermark_delay.set_function(
            lambda: max(0, time.time() - closed) if math.isfinite(closed) else 0
        )

    def _show_models(self) -> None:
        metrics, shards = self._context.metrics, self._shards.values()
        models = {shard: shard.pipeline.status() for shard in shards}
        metrics.show_models(list(models.values()))
        # Until its journal is redone, a shard holds incidents that have ended since, and would page again.
        metrics.incidents.show(
            [each for shard in shards if shard.is_live for each in models[shard].incidents]
        )
