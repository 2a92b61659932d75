"""Posts to a URL, which is a secret."""

import hashlib
import json
import re
import time
from base64 import b64encode
from collections.abc import Mapping, Sequence
from dataclasses import replace
from email.utils import mktime_tz, parsedate_tz
from http.client import HTTPException
from importlib.metadata import version
from urllib.error import HTTPError, URLError
from urllib.parse import unquote, urlsplit
from urllib.request import HTTPRedirectHandler, Request, build_opener

import msgspec

from ctd_worker.respond.conditions import Conditions
from ctd_worker.respond.hooks.chat import chat_text, summary_text
from ctd_worker.respond.hooks.hook import Delivery, Doubts, HookError
from ctd_worker.respond.notices import Notice


class _NoRedirects(HTTPRedirectHandler):
    """urllib follows a redirect with a GET, whose 200 would pass for a delivery."""

    def redirect_request(self, *_: object) -> None:
        return None


class Webhook:
    """Posts each event as it stands on the topic."""

    every_event = True
    bans = False
    doubts = Doubts.ALL

    def __init__(self, name: str, url: str, timeout: float, conditions: Conditions) -> None:
        self.name = name
        self._conditions = conditions
        self._timeout = timeout
        self._opener = build_opener(_NoRedirects)
        self._headers = {
            "Content-Type": "application/json",
            "User-Agent": f"ctd-worker/{version('ctd-worker')}",
        }
        parts = urlsplit(url)
        self._url = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()
        if parts.username is not None:
            login = unquote(f"{parts.username}:{parts.password or ''}")
            self._headers["Authorization"] = f"Basic {b64encode(login.encode()).decode()}"

    def covers(self, notice: Notice) -> bool:
        return not self._conditions.scope.protected.ignores(notice.local)

    def standing(self, now: float) -> Mapping[str, Notice]:
        return {}

    def end_of(self, incident: str) -> Notice | None:
        return None

    def describe(self, delivery: Delivery) -> str:
        return f"post {delivery}"

    def send(self, delivery: Delivery) -> None:
        self._post(delivery.notice.raw, [delivery])

    def _post(self, body: bytes, deliveries: Sequence[Delivery]) -> None:
        headers = self._headers | {"Idempotency-Key": _idempotency_key(deliveries)}
        try:
            self._opener.open(Request(self._url, body, headers), timeout=self._timeout).close()
        except HTTPError as error:
            with error:
                wait = seconds_to_wait(error.headers.get("Retry-After", ""), time.time())
                raise HookError(f"HTTP status {error.code}", wait, error.code) from None
        except OSError as error:
            raise HookError(str(error.reason if isinstance(error, URLError) else error)) from None
        except HTTPException as error:
            # Its message quotes the answer, which may echo the URL.
            raise HookError(f"the answer is not HTTP ({type(error).__name__})") from None


class ChatWebhook(Webhook):
    """Posts what the incoming webhooks of Slack and Mattermost take."""

    every_event = False
    doubts = Doubts.DAILY

    def standing(self, now: float) -> Mapping[str, Notice]:
        return {key: notice for key, notice in self._conditions.reroutings.items() if not notice.ends}

    def end_of(self, incident: str) -> Notice | None:
        return self._conditions.reroutings.get(incident)

    def describe(self, delivery: Delivery) -> str:
        return chat_text(self._named(delivery))

    def send(self, delivery: Delivery) -> None:
        self._post(json.dumps({"text": self.describe(delivery)}).encode(), [delivery])

    def send_summary(self, deliveries: Sequence[Delivery]) -> None:
        """Like `send`, with one message for all."""
        text = summary_text([self._named(each) for each in deliveries])
        self._post(json.dumps({"text": text}).encode(), deliveries)

    def _named(self, delivery: Delivery) -> Delivery:
        """With the customers of our own file, if its event names none."""
        notice = delivery.notice
        names = notice.event.customers or self._conditions.scope.names_in(notice.local)
        event = msgspec.structs.replace(notice.event, customers=names)
        return replace(delivery, notice=replace(notice, event=event))


def seconds_to_wait(retry_after: str, now: float) -> float:
    """The header holds seconds or a date. Anything else asks for nothing."""
    if re.fullmatch(r"\d+(\.\d+)?", retry_after.strip()):
        return float(retry_after)
    try:
        date = parsedate_tz(retry_after)
        return max(0.0, mktime_tz(date) - now) if date else 0.0
    except (ValueError, OverflowError):
        return 0.0


def _idempotency_key(deliveries: Sequence[Delivery]) -> str:
    """The same for each attempt, and from any copy of `respond`."""
    identity = "\n".join(
        f"{each.notice.incident} {each.notice.event.event} {each.notice.time} {each.expired}"
        for each in deliveries
    )
    return hashlib.sha256(identity.encode()).hexdigest()[:32]
