"""The detector's state of earlier formats, as the parts of the current one."""

from typing import Any

import numpy as np

from ctd_worker.detect.baselines.peaks import Peaks
from ctd_worker.detect.baselines.table import StoredTable
from ctd_worker.detect.baselines.usual_rates import MEAN_SECONDS
from ctd_worker.detect.explain.what import What
from ctd_worker.detect.incidents.incident import UNJUDGED, incident_id
from ctd_worker.detect.incidents.profile import Profile
from ctd_worker.detect.measure.long_flows import LongFlows
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.detect.state import NOTHING_LEARNED
from ctd_worker.errors import UserError
from ctd_worker.steps.rows import from_version_2
from ctd_worker.stored import version_of

Old = dict[str, Any]

_KEPT_COUNTS = [0, 1, 3, 4, 5, 6, 7, 8, 11, 12]
"""Format 1 had 7 means, 4 peaks and 4 rises. The rate of heavy sources gives way to the view `what`."""
_KEPT_FACTS = (
    *("last_step", "updates", "traffic", "peak", "packets", "bytes"),
    *("unexplained", "vector", "spoofed", "resembles"),
)
_CAME_WITH_EXPORTERS = ("paths", "sight", "former_scopes")
"""A snapshot from before rows named their exporters has none of these parts."""


def migrate(old: Old, settings: DetectorSettings) -> Old:
    """Raises UserError if a part is missing. The result still has to be checked against its schema."""
    try:
        version = version_of(old)
        if version == 1:
            old = _from_format_1(old, settings)
        if version <= 2:
            old = _from_format_2(old, settings)
        if settings.detector == "paper" or old.keys() & _CAME_WITH_EXPORTERS:
            return old
        return old | {name: getattr(NOTHING_LEARNED, name) for name in _CAME_WITH_EXPORTERS}
    except KeyError as error:
        raise UserError(f"the stored detector cannot be read: it has no {error}") from None


def _from_format_2(old: Old, settings: DetectorSettings) -> Old:
    incidents = old["incidents"] | {"version": 3, "history": []}
    incidents["open"] = [_incident_from_format_2(each) for each in incidents["open"]]
    new = old | {"version": 3, "incidents": incidents}
    if settings.detector == "paper":
        return new
    flows = old["long_flows"]
    return new | {
        "what": _view_from_format_2(old["what"]) if old["what"] else What.NEW,
        "who": _view_from_format_2(old["who"]),
        "long_flows": LongFlows(from_version_2(flows["rows"]), flows["ended"]) if flows else LongFlows.none(),
        "exports": NOTHING_LEARNED.exports,
        "calm": NOTHING_LEARNED.calm,
        "week": NOTHING_LEARNED.week,
        "answering_share": NOTHING_LEARNED.answering_share,
    }


def _incident_from_format_2(incident: Old) -> Old:
    """One that has been announced was told as certain. Its next step judges it anew."""
    return incident | {
        "version": 3,
        "profile": Profile.none(),
        "early_packets": 0.0,
        "doubt": UNJUDGED if incident["told_step"] is None else None,
        "sign_step": None,
        "population": 0.0,
        "recurs": 0,
        "habit": None,
        "other_habits": [],
        "needs": Peaks.none(),
    }


def _view_from_format_2(view: Old) -> Old:
    return view | {"ticks": view["ticks"] | {"version": 3, "latest": 1}}


def _from_format_1(old: Old, settings: DetectorSettings) -> Old:
    """As format 2, with None for the parts that begin anew."""
    incidents = old["incidents"] | {
        "open": [_incident(each["facts"], each["roster"]) for each in old["incidents"]["open"]]
    }
    return (old if settings.detector == "paper" else _residual(old, settings)) | {"incidents": incidents}


def _residual(old: Old, settings: DetectorSettings) -> Old:
    """The logs of long flows, which held sums and not flows, are left behind: they span 5 minutes at most."""
    clock, baselines, regulars, _, _ = (
        dict(old[name]) for name in ("clock", "baselines", "regulars", "rates", "overlaps")
    )
    values = baselines["values"][:, _KEPT_COUNTS]
    values[:, :6] *= 1 - settings.memory(MEAN_SECONDS) ** baselines["written"][:, None]
    first, last = regulars["first"], regulars["last"]
    return {
        "what": None,
        "who": {
            "ticks": {"count": clock.pop("ticks"), **clock},
            "usual": StoredTable(baselines["keys"], values, baselines["written"]),
            "model": old["crowds"],
        },
        "clients": StoredTable(
            regulars["keys"], np.column_stack([first, last, 0 * last]), last.astype(np.int64)
        ),
        "waiting_clients": [
            each
            | {
                "ports": np.zeros(len(each["keys"]), np.uint16),
                "attacking": np.zeros(len(each["keys"]), bool),
            }
            for each in regulars["waiting"]
        ],
        "long_flows": None,
        "sent": old["exchanges"]["earlier"],
        "unexplained": old["unexplained"],
    }


def _incident(facts: Old, roster: Old) -> Old:
    victim, step = facts["victim"], facts["first_step"]
    onset = {
        "id": incident_id(victim, step),
        "victim": victim,
        "rule": facts["rule"],
        "step": step,
        "usual": facts["usual"],
    }
    return {name: facts[name] for name in _KEPT_FACTS} | {
        "onset": onset | {"regular_before": facts["first_tick"] - 2, "usual_mix": None},
        "roster": {name: roster[name] for name in ("addresses", "packets", "sample", "scale")},
        "alarmed_step": facts["last_step"],
        "lasted": facts["reach"],
        "told_step": facts["told_step"] if facts["announced"] else None,
        "excess": None,
        "flows": 0.0,
        "repeats": 0.0,
        "filters": [],
        "mix": [],
    }
