"""Where each record's traffic was seen."""

import numpy as np
from numpy.typing import NDArray

from ctd_worker.flows.exporters import UNNAMED, identify
from ctd_worker.flows.meaning.fields import Fields
from ctd_worker.flows.readers.cells import ABSENT, OBJECT, look_up


def read_exporters(fields: Fields) -> tuple[NDArray[np.uint32], dict[int, str]]:
    """The columns `exporter` and `exporter_names` of `Flows`."""
    names: dict[int, str] = {}

    def key_of(text: str) -> float:
        key, name = identify("" if text == OBJECT else text)
        if key == UNNAMED:
            return ABSENT
        names[key] = name
        return key

    keys = fields.first("exporter", lambda column: look_up(column, key_of))
    return np.fmax(keys, UNNAMED).astype(np.uint32), names
