"""Lines to and from ExaBGP. Threads do the waiting, since each side blocks when the other does not read."""

import os
import threading
from collections.abc import Iterator
from contextlib import suppress
from queue import SimpleQueue


class Pipes:
    """Takes file descriptors: a thread that waits inside `sys.stdin` would abort the interpreter's exit."""

    def __init__(self, incoming: int, outgoing: int) -> None:
        self.closed = False
        """Whether the other side has gone, and all that it wrote has been read."""
        self._received: SimpleQueue[str | None] = SimpleQueue()
        self._to_send: SimpleQueue[str] = SimpleQueue()
        threading.Thread(target=self._receive, args=(incoming,), daemon=True).start()
        threading.Thread(target=self._send, args=(outgoing,), daemon=True).start()

    def write(self, line: str) -> None:
        self._to_send.put(line)

    def read(self) -> Iterator[str]:
        """The lines that have arrived."""
        while not self._received.empty():
            if (line := self._received.get()) is None:
                self.closed = True
            else:
                yield line

    def _receive(self, descriptor: int) -> None:
        with suppress(OSError), os.fdopen(descriptor, errors="replace", closefd=False) as lines:
            for line in lines:
                self._received.put(line.strip())
        self._received.put(None)

    def _send(self, descriptor: int) -> None:
        with suppress(OSError), os.fdopen(descriptor, "w", buffering=1, closefd=False) as lines:
            while True:
                lines.write(self._to_send.get() + "\n")
        self._received.put(None)
