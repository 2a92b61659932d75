"""Posts to a URL, which is a secret."""

import hashlib
import json
from base64 import b64encode
from http.client import HTTPException
from importlib.metadata import version
from urllib.error import HTTPError, URLError
from urllib.parse import unquote, urlsplit
from urllib.request import HTTPRedirectHandler, Request, build_opener

from ctd_worker.respond.hooks.chat import chat_text
from ctd_worker.respond.hooks.hook import Delivery, HookError
from ctd_worker.respond.notices import Notice


class _NoRedirects(HTTPRedirectHandler):
    """urllib follows a redirect with a GET, whose 200 would pass for a delivery."""

    def redirect_request(self, *_: object) -> None:
        return None


class Webhook:
    """Posts each event as it stands on the topic."""

    every_event = True

    def __init__(self, name: str, url: str, timeout: float) -> None:
        self.name = name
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
        return True

    def describe(self, delivery: Delivery) -> str:
        return f"post {delivery}"

    def send(self, delivery: Delivery) -> None:
        headers = self._headers | {"Idempotency-Key": _idempotency_key(delivery)}
        try:
            self._opener.open(
                Request(self._url, self._body(delivery), headers), timeout=self._timeout
            ).close()
        except HTTPError as error:
            with error:
                wait = error.headers.get("Retry-After", "")
                raise HookError(f"HTTP status {error.code}", float(wait) if wait.isdecimal() else 0) from None
        except OSError as error:
            raise HookError(str(error.reason if isinstance(error, URLError) else error)) from None
        except HTTPException as error:
            # Its message quotes the answer, which may echo the URL.
            raise HookError(f"the answer is not HTTP ({type(error).__name__})") from None

    def _body(self, delivery: Delivery) -> bytes:
        return delivery.notice.raw


class ChatWebhook(Webhook):
    """Posts what the incoming webhooks of Slack and Mattermost take."""

    every_event = False

    def describe(self, delivery: Delivery) -> str:
        return chat_text(delivery)

    def _body(self, delivery: Delivery) -> bytes:
        return json.dumps({"text": chat_text(delivery)}).encode()


def _idempotency_key(delivery: Delivery) -> str:
    """The same for each attempt, and from any copy of `respond`."""
    notice = delivery.notice
    identity = f"{notice.incident} {notice.event.event} {notice.time} {delivery.expired}"
    return hashlib.sha256(identity.encode()).hexdigest()[:32]
