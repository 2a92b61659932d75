"""The command line."""

import sys

from ctd_worker.config import hangup

# The commands take seconds to import, and a SIGHUP in that time must not end one that reloads on it.
if sys.argv[1:2] in (["run"], ["respond"]):
    hangup.catch()
