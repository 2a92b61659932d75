"""Runs a program as FastNetMon runs its notify script."""

import os
import shlex
import shutil
import signal
import subprocess
from collections.abc import Mapping
from contextlib import suppress

from ctd_worker.errors import UserError
from ctd_worker.respond.conditions import Conditions
from ctd_worker.respond.hooks.hook import Delivery, Doubts, HookError
from ctd_worker.respond.networks import name_of
from ctd_worker.respond.notices import Notice

_STANDARD_ERROR = 2


class Script:
    name = "exec"
    every_event = False
    bans = True
    doubts = Doubts.ALL

    def __init__(self, program: str, timeout: float, conditions: Conditions) -> None:
        path = shutil.which(program)
        if path is None:
            raise UserError(
                f"--exec: {program} is not a program that can be run; give one, with no arguments"
            )
        self._path = path
        self._timeout = timeout
        self._conditions = conditions
        # Our own variables hold the webhooks and the Kafka login.
        self._environment = {key: value for key, value in os.environ.items() if not key.startswith("CTD_")}

    def covers(self, notice: Notice) -> bool:
        return self._conditions.scope.protected.may_ban(notice.local)

    def standing(self, now: float) -> Mapping[str, Notice]:
        return {ban.incident: ban for ban in self._conditions.overrides.bans(now)}

    def end_of(self, incident: str) -> Notice | None:
        return self._conditions.overrides.end_of_ban(incident)

    def describe(self, delivery: Delivery) -> str:
        return shlex.join(self._command(delivery))

    def send(self, delivery: Delivery) -> None:
        try:
            # Our standard output is ExaBGP's input, so the program must not inherit it.
            child = subprocess.Popen(
                self._command(delivery),
                stdin=subprocess.PIPE,
                stdout=_STANDARD_ERROR,
                env=self._environment,
                start_new_session=True,
            )
        except OSError as error:
            raise HookError(f"cannot run {self._path}: {error.strerror}") from None
        with child:
            try:
                child.communicate(delivery.notice.raw + b"\n", self._timeout)
            except subprocess.TimeoutExpired:
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(child.pid, signal.SIGKILL)
                raise HookError(f"killed after {self._timeout:g}s") from None
        if child.returncode:
            raise HookError(f"exit status {child.returncode}")

    def _command(self, delivery: Delivery) -> list[str]:
        packets = round(delivery.notice.event.traffic.packets_per_second)
        action = "unban" if delivery.closes else "ban"
        return [
            self._path,
            name_of(delivery.notice.local),
            delivery.notice.event.direction,
            str(packets),
            action,
        ]
