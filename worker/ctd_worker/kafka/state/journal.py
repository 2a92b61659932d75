"""How the input was cut into blocks since the last snapshot, so that the work can be redone exactly.

Each commit without a snapshot adds a page to the state partition, under the key `journal/INDEX`. The next
snapshot deletes them.
"""

from collections.abc import Mapping

from ctd_worker.kafka.state.schema import Cut, JournalPage
from ctd_worker.kafka.state.snapshots import seal_state, unseal_state
from ctd_worker.stored import read_part

_PREFIX = b"journal/"
_MAX_CUTS = 10_000
"""Of one page. They take about 400 kB."""


class Journal:
    def __init__(self, stored: Mapping[bytes, bytes]) -> None:
        """`stored` is the state partition's latest value for each key."""
        self._keys = [key for key in stored if key.startswith(_PREFIX)]
        self._cuts: list[Cut] = []
        self.whole = False
        """Whether the pages and the cuts noted since tell all that followed the newest snapshot."""

    def note(self, cut: Cut) -> None:
        self.whole = self.whole and len(self._cuts) < _MAX_CUTS
        if self.whole:
            self._cuts.append(cut)

    def page(self, snapshot: int) -> list[tuple[bytes, bytes | None]]:
        """The record, if any, that stores the cuts noted since the last commit."""
        page = JournalPage(snapshot, self._cuts)
        return [(_key(len(self._keys)), seal_state(page))] if self._cuts else []

    def tombstones(self) -> list[tuple[bytes, bytes | None]]:
        """The records that go with a snapshot."""
        return [(key, None) for key in self._keys]

    def committed(self, *, snapshot: bool) -> None:
        """The tombstones are stored with a snapshot, or else the page is."""
        if snapshot:
            self._keys, self.whole = [], True
        elif self._cuts:
            self._keys.append(_key(len(self._keys)))
        self._cuts = []


def read_cuts(topic: str, stored: Mapping[bytes, bytes], snapshot: int) -> tuple[list[Cut], str | None]:
    """The cuts that followed a snapshot, up to the first damaged page, and what was wrong with that."""
    cuts: list[Cut] = []
    for index in range(sum(key.startswith(_PREFIX) for key in stored)):
        try:
            content = unseal_state(stored.get(_key(index), b""), topic)
        except ValueError as error:
            return cuts, str(error)
        page = read_part(JournalPage, content, "journal")
        if page.snapshot != snapshot:
            break
        cuts += page.cuts
    return cuts, None


def _key(index: int) -> bytes:
    return _PREFIX + b"%d" % index
