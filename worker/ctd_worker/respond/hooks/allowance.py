"""How many messages a chat channel may get, so that people can still read it in a storm."""

BURST = 5
INTERVAL = 10.0


class Allowance:
    """BURST messages at once, and then one more in each INTERVAL. Times are seconds on a steady clock."""

    def __init__(self) -> None:
        self._full_at = 0.0

    def left(self, now: float) -> int:
        return int(BURST - max(0.0, self._full_at - now) / INTERVAL)

    def spend(self, now: float) -> None:
        self._full_at = max(self._full_at, now) + INTERVAL
