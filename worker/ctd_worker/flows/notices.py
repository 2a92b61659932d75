"""What the operator should know about input that was read all the same."""

import logging
from collections.abc import Callable, Hashable

_log = logging.getLogger(__name__)


class Notices:
    """Says each thing once. What it remembers never changes how a record is read."""

    def __init__(self, tell: Callable[[int, str], object] = _log.log) -> None:
        """`tell` takes a logging level and one printable line."""
        self._tell = tell
        self._seen: set[Hashable] = set()

    @classmethod
    def silent(cls) -> "Notices":
        """For a trial reading, whose records will be read again."""
        return cls(lambda level, text: None)

    def __contains__(self, topic: Hashable) -> bool:
        return topic in self._seen

    def remember(self, topic: Hashable) -> None:
        """Topics are made of declared names, never of input, so that their number is bounded."""
        self._seen.add(topic)

    def warn(self, topic: Hashable, text: str) -> None:
        if topic not in self._seen:
            self._seen.add(topic)
            self._tell(logging.WARNING, text)

    def inform(self, text: str) -> None:
        self._tell(logging.INFO, text)
