"""What a snapshot holds of the default detector."""

import numpy as np

from ctd_worker.detect.baselines.clients import NO_CLIENTS, Sightings
from ctd_worker.detect.baselines.former_scopes import FormerScope
from ctd_worker.detect.baselines.table import StoredTable
from ctd_worker.detect.baselines.week import NO_WEEK, StoredWeek
from ctd_worker.detect.explain.factors import StoredView
from ctd_worker.detect.explain.what import What
from ctd_worker.detect.explain.who import Who
from ctd_worker.detect.incidents.tracker import StoredIncidents
from ctd_worker.detect.measure.long_flows import LongFlows
from ctd_worker.detect.measure.paths import NO_PATHS, KnownPaths
from ctd_worker.detect.measure.untimed import Exports
from ctd_worker.detect.out_of_sight import NOTHING_HEARD, StoredSight
from ctd_worker.steps.keys import Keys
from ctd_worker.stored import Part


class StoredCalm(Part, frozen=True, tag=3):
    waiting: list[object]
    """The steps that have been put off, as `Slab.to_state` gives them."""
    usual_rows: float


class StoredResidual(Part, frozen=True, tag=3):
    what: StoredView
    who: StoredView
    clients: StoredTable
    waiting_clients: list[Sightings]
    long_flows: LongFlows
    exports: Exports
    sent: Keys
    """The pairs of the last step, which the next may answer."""
    incidents: StoredIncidents | None
    unexplained: float
    calm: StoredCalm
    week: StoredWeek
    answering_share: float
    paths: KnownPaths
    sight: StoredSight
    former_scopes: list[FormerScope]


NOTHING_LEARNED = StoredResidual(
    what=What.NEW,
    who=Who.NEW,
    clients=NO_CLIENTS,
    waiting_clients=[],
    long_flows=LongFlows.none(),
    exports=Exports.none(),
    sent=np.empty(0, np.uint64),
    incidents=None,
    unexplained=0.0,
    calm=StoredCalm([], 0.0),
    week=NO_WEEK,
    answering_share=0.0,
    paths=NO_PATHS,
    sight=NOTHING_HEARD,
    former_scopes=[],
)
