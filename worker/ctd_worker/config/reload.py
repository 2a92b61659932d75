"""Reads the settings again when their files change, and on SIGHUP."""

import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from ctd_worker.config import hangup
from ctd_worker.config.load import configure, load_config, read_settings_file
from ctd_worker.config.model import Config
from ctd_worker.errors import UserError
from ctd_worker.logs import hide, log

LOOK_SECONDS = 1.0
"""Between looks at the files. A change counts once two looks in a row have found the same."""
UNFINISHED_SECONDS = 5.0
"""A file that looks half written must stay the same for this long."""

_Contents = dict[Path, bytes | None]
"""None stands for a file that cannot be read."""


class Reloader:
    """Files are compared by content, so it does not matter how they are replaced, or what their times say."""

    def __init__(
        self,
        flags: Mapping[str, Any],
        environment: Mapping[str, str],
        clock: Callable[[], float] = time.monotonic,
        hangups: Callable[[], int] = hangup.received,
    ) -> None:
        """Load the settings and start the log, as `configure` does. Raises UserError."""
        self._flags, self._environment = flags, environment
        self._clock, self._hangups = clock, hangups
        self._hangups_served = hangups()
        self._judged: _Contents = {}
        """What the latest attempt to load them read."""
        self.config = configure(flags, environment, self._read)
        """The latest settings that had no error."""
        self.error = ""
        """Why the files as they now are cannot be used, or empty."""
        self._seen = dict(self._judged)
        self._looked_at = self._seen_since = clock()

    def poll(self) -> Config | None:
        """The new settings, if they have changed. It is cheap enough for each turn of a loop."""
        if (hangups := self._hangups()) != self._hangups_served:
            self._hangups_served = hangups
            log.info("SIGHUP: reading the settings again")
            return self._load()
        if not self._has_settled_change():
            return None
        if emptied := [path for path, now in self._seen.items() if now == b"" and self._judged[path] != b""]:
            self._judged = dict(self._seen)
            self._refuse(f"{emptied[0]} is empty; if that is meant, send SIGHUP")
            return None
        return self._load()

    def _has_settled_change(self) -> bool:
        now = self._clock()
        if now - self._looked_at < LOOK_SECONDS:
            return False
        self._looked_at = now
        if (seen := {path: _content(path) for path in self._judged}) != self._seen:
            self._seen, self._seen_since = seen, now
            return False
        changed = [path for path in seen if seen[path] != self._judged[path]]
        if any(_looks_unfinished(seen[path], self._judged[path]) for path in changed):
            return now - self._seen_since >= UNFINISHED_SECONDS
        return bool(changed)

    def _load(self) -> Config | None:
        self._judged = {}
        try:
            config = load_config(self._flags, self._environment, self._read)
        # Whatever a file does to a parser, the process must go on, and go on watching it.
        except Exception as error:
            self._refuse(str(error) if isinstance(error, UserError) else repr(error))
            return None
        hide([*config.respond.webhooks, *config.respond.chat_webhooks])
        if self.error:
            log.info("the settings have no error any more")
        before, self.config, self.error = self.config, config, ""
        return None if config == before else config

    def _refuse(self, problem: str) -> None:
        self.error = problem
        log.error("the settings stay as they were, as the new ones have an error: %s", problem)

    def _read(self, path: Path) -> bytes:
        # A file that cannot be read is watched too.
        self._judged[path] = None
        content = self._judged[path] = read_settings_file(path)
        return content


def _content(path: Path) -> bytes | None:
    try:
        return read_settings_file(path)
    except (OSError, ValueError):
        return None


def _looks_unfinished(content: bytes | None, before: bytes | None) -> bool:
    """Whether it is missing, or is only the beginning of what it was, or has lost its last line's end."""
    if content is None or before is None:
        return content is None
    return before.startswith(content) or (before.endswith(b"\n") and not content.endswith(b"\n"))
