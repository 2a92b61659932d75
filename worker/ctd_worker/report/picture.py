"""The sources × time picture: a band of rows for each kind of source.

- *Named attackers* are listed by one of the incident's events.
- *New, unlisted* are new to the victim, in an incident with more attackers than its events list. The other
  attackers are here, mixed with new clients. Where all were listed, this band is *New, not named*.
- *Earlier clients* are not listed, and were seen well before the attack. The last third of the time before it
  does not count, as attackers may arrive early.
"""

import base64
import struct
import zlib

import numpy as np
from numpy.typing import NDArray

from ctd_worker.report.charts import LEFT, RIGHT, Figure, Shape
from ctd_worker.report.recording import Recording

_ROWS = 40
_LEAST_ROWS = 6
_ROW_HEIGHT = 2
_LEAST_HEIGHT = 32
_COLOURS = {"attacker": (220, 38, 38), "unlisted": (234, 120, 12), "client": (43, 108, 196)}


def add_picture(figure: Figure, recording: Recording, list_was_cut: bool) -> None:
    """Where events could not list every attacker, the unlisted newcomers are not drawn as clients."""
    cells = recording.cells.used[: len(recording.keys)]
    present, named, known = cells.any(axis=1), recording.named, recording.seen_before
    bands = (
        ("Named attackers", named, "attacker"),
        ("New, unlisted", ~named & ~known, "unlisted")
        if list_was_cut
        else ("New, not named", ~named & ~known, "client"),
        ("Earlier clients", ~named & known, "client"),
    )
    for title, members, style in bands:
        rows = cells[members & present]
        if not len(rows):
            continue
        folded = _fold(rows)
        folded = np.pad(folded, ((0, max(0, _LEAST_ROWS - len(folded))), (0, 0)))
        height = max(len(folded) * _ROW_HEIGHT, _LEAST_HEIGHT)
        # Scaled within the band: a forged source sends one packet, and would fade beside any client.
        strength = np.log1p(folded) / np.log1p(folded.max())
        opacity = np.where(folded > 0, (0.25 if style == "client" else 0.5) + 0.5 * strength, 0)
        place = {"x": LEFT, "y": figure.bottom, "width": RIGHT - LEFT, "height": height}
        image = f"data:image/png;base64,{_png(opacity, _COLOURS[style])}"
        figure.label(title, [f"{len(rows):,} drawn"], style)
        figure.add(
            Shape("rect", {"class": "band", **place}),
            Shape("image", {"class": style, **place, "preserveAspectRatio": "none", "href": image}),
            height=height + 8,
        )


def _fold(rows: NDArray[np.float32]) -> NDArray[np.float32]:
    """At most `_ROWS` rows, the most often seen first; sources share a row where there are more."""
    rows = rows[np.argsort(-(rows > 0).sum(axis=1), kind="stable")]
    count = min(len(rows), _ROWS)
    return np.maximum.reduceat(rows, np.arange(count) * len(rows) // count)


def _png(opacity: NDArray[np.float64], colour: tuple[int, int, int]) -> str:
    """A base64 PNG in one colour, at sixteen levels of opacity from 0 to 1."""
    height, width = opacity.shape
    # Each line of a PNG begins with the number of its filter; 0 is none.
    lines = np.pad(np.rint(opacity * 15).astype(np.uint8), ((0, 0), (1, 0)))
    chunks = (
        b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, 3, 0, 0, 0),
        b"PLTE" + bytes(colour) * 16,
        b"tRNS" + bytes(range(0, 256, 17)),
        b"IDAT" + zlib.compress(lines.tobytes(), 9),
        b"IEND",
    )
    body = b"".join((len(chunk) - 4).to_bytes(4) + chunk + zlib.crc32(chunk).to_bytes(4) for chunk in chunks)
    return base64.b64encode(b"\x89PNG\r\n\x1a\n" + body).decode()
