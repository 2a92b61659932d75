"""SIGHUP, which asks for the settings to be read again. This module loads at once, before the slow ones."""

import signal

_received = 0


def catch() -> None:
    """From now on SIGHUP is counted, and does not end the process."""
    signal.signal(signal.SIGHUP, _count)


def received() -> int:
    """How many have come so far."""
    return _received


def _count(_number: int, _frame: object) -> None:
    global _received
    _received += 1
