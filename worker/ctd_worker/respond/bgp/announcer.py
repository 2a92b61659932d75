"""Turns the routes that are wanted into the commands that get from the last set to this one."""

from collections.abc import Callable, Iterable

from ctd_worker.respond.bgp.routes import BgpRoute


class Announcer:
    def __init__(self, send: Callable[[str], None]) -> None:
        self.announced: dict[str, BgpRoute] = {}
        """By match."""
        self._send = send

    def announce_only(self, routes: list[BgpRoute], leftovers: Iterable[BgpRoute] = ()) -> None:
        """`leftovers` may have been announced by an earlier run, and are withdrawn unless they are wanted."""
        wanted = {route.match: route for route in routes}
        # Withdrawals go first, so that a router never holds more than the cap.
        for match, route in ({each.match: each for each in leftovers} | self.announced).items():
            if match not in wanted:
                self._send(f"withdraw {route}")
        for match, route in wanted.items():
            if self.announced.get(match) != route:
                self._send(f"announce {route}")
        self.announced = wanted
