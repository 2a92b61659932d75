"""The third stage: each rule is a pure function from a step's evidence to alarms."""

from ctd_worker.detect.rules.ceiling import over_ceiling
from ctd_worker.detect.rules.crowd import hostile_crowd
from ctd_worker.detect.rules.flood import flood
from ctd_worker.detect.rules.reconnects import reconnects
from ctd_worker.detect.rules.sessions import false_sessions, overwhelming
from ctd_worker.detect.rules.startup import flood_from_the_start

RULES = (over_ceiling, flood, false_sessions, overwhelming, flood_from_the_start, reconnects, hostile_crowd)
"""Where several fire on one victim, the event tells of the first that need not wait longer than another."""
