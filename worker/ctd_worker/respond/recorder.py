"""Turns what stands into the deeds that led there, so that nothing is recorded twice."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from msgspec.structs import replace

from ctd_worker.kafka.actions.ledger import DEEDS_WINDOW, RESTATE_DEEDS_AFTER
from ctd_worker.kafka.actions.records import Ban, Deed, DeedAction, moment_at
from ctd_worker.respond.networks import name_of
from ctd_worker.respond.notices import Notice

_Subject = tuple[str | None, ...]


class Recorder:
    """`write` must not wait; a dry run has none. `responder` is the --group. Times are epoch seconds."""

    def __init__(self, responder: str, write: Callable[[Deed], None] | None = None) -> None:
        self.changes = 0
        """It grows with each deed."""
        self._responder = responder
        self._write = write or (lambda _: None)
        self._standing: dict[_Subject, Deed] = {}
        self._past: dict[_Subject, Deed] = {}
        """The last day's withdrawals and refusals."""
        self._next_restatement = 0.0

    @property
    def latest(self) -> Mapping[_Subject, Deed]:
        return self._past | self._standing

    def resume(self, deeds: Iterable[Deed], *, routes: bool, bans: bool) -> None:
        """Take over the record of an earlier run, for what this one does. Another process may do the rest."""
        known = self.latest
        for deed in deeds:
            is_ours = deed.measure is None or (bans if deed.measure == "exec" else routes)
            if is_ours and deed.responder == self._responder and deed.subject not in known:
                (self._standing if deed.stands else self._past)[deed.subject] = replace(deed, restated=False)

    def deed(self, action: DeedAction, notice: Notice, cause: str, now: float, **details: Any) -> Deed:
        """Make one, and record nothing. `details` are its other fields."""
        ban = notice.stands_for if isinstance(notice.stands_for, Ban) else None
        if ban:
            details |= {"command": ban.id, "until": ban.until if action != "refusal" else None}
        return Deed(
            time=moment_at(now),
            victim=name_of(notice.local),
            action=action,
            responder=self._responder,
            cause=cause,
            incident=next((each.id for each in ban.events), None) if ban else notice.event.id,
            **details,
        )

    def refuse(self, notice: Notice, cause: str, now: float) -> None:
        """Each cause is recorded once for an incident."""
        refusal = self.deed("refusal", notice, cause, now)
        if refusal.subject not in self._past:
            self._record(refusal)

    def stand(self, deeds: Iterable[Deed], explain: Callable[[Deed], str], now: float, *, bans: bool) -> None:
        """These are now all the routes, or all the script's `bans`. `explain` says why another has gone."""
        wanted = {deed.subject: deed for deed in deeds}
        staying = {(deed.measure, deed.match) for deed in wanted.values()}
        for subject, deed in list(self._standing.items()):
            if (deed.measure == "exec") == bans and subject not in wanted:
                cause = explain(deed) + ", but it stays for another cause" * (
                    (deed.measure, deed.match) in staying
                )
                action: DeedAction = "unban" if bans else "withdraw"
                self._record(replace(deed, action=action, cause=cause, time=moment_at(now), until=None))
        for subject, deed in wanted.items():
            known = self._standing.get(subject)
            if known is None or known.route != deed.route:
                self._record(deed)
            elif known.until != deed.until:
                self._standing[subject] = replace(known, until=deed.until)
                self._write(replace(known, until=deed.until, restated=True))

    def turn(self, now: float) -> None:
        """Keeps what stands within the part of the topic that its readers look at."""
        if now < self._next_restatement:
            return
        self._next_restatement = now + RESTATE_DEEDS_AFTER
        self._past = {
            subject: deed
            for subject, deed in self._past.items()
            if deed.time.timestamp() > now - DEEDS_WINDOW
        }
        for deed in self._standing.values():
            if deed.time.timestamp() <= now - RESTATE_DEEDS_AFTER:
                self._write(replace(deed, restated=True))

    def _record(self, deed: Deed) -> None:
        self._standing.pop(deed.subject, None)
        self._past.pop(deed.subject, None)
        (self._standing if deed.stands else self._past)[deed.subject] = deed
        self.changes += 1
        self._write(deed)
