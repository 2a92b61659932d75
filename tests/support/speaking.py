"""The BGP side of `respond`, with no Kafka and no ExaBGP. Times are seconds from zero."""

from ctd_worker.config.load import load_config
from ctd_worker.kafka.actions.ledger import Ledger
from ctd_worker.respond.bgp.speaker import BgpSpeaker
from ctd_worker.respond.conditions import Conditions
from ctd_worker.respond.metrics import RespondMetrics
from ctd_worker.respond.overrides import Overrides
from ctd_worker.respond.recorder import Recorder
from ctd_worker.respond.updates import scope_of

GENERAL = """
protect = ["203.0.112.0/22", "2001:db8::/32"]
blackhole_next_hop = ["192.0.2.1", "100::1"]
divert_next_hop = ["192.0.2.2", "100::2"]
divert_community = "64496:100"
"""


def config_of(settings, customers=""):
    files = {"settings": f'customers = "customers"\n{GENERAL}\n{settings}', "customers": customers}
    return load_config({"config": "settings"}, {}, lambda path: files[path.name].encode())


class Speaking:
    """One life of `respond`. It follows the life `after`, whose events, commands and deeds it reads."""

    def __init__(self, settings="", customers="", *, after=None):
        self.now, self.caught_up = after.now if after else 0.0, True
        self.events, self.deeds = (list(after.events), list(after.deeds)) if after else ([], [])
        self.ledger = after.ledger if after else Ledger()
        self.metrics, config = RespondMetrics(), config_of(settings, customers)
        self.conditions = Conditions(scope_of(config), Overrides(self.ledger.terms(self.now)))
        self.recorder = Recorder("group", self._write)
        self.recorder.resume(self.ledger.latest_deeds(self.now), routes=True, bans=False)
        self.speaker = BgpSpeaker(config, self.conditions, None, self.recorder, self.metrics, self.now)
        self.speaker.begin_pass("topic")
        for each in self.events:
            self.speaker.take(each, self.now)
        self.wait(0)

    @property
    def announced(self):
        return list(self.speaker._announcer.announced.values())

    @property
    def routes(self):
        return sorted(route.words for route in self.announced)

    def read(self, *notices):
        for each in notices:
            self.now = max(self.now, each.published)
            self.events.append(each)
            self.speaker.take(each, self.now)
        return self.wait(0)

    def command(self, command):
        self.ledger.take(command, self.now)
        self.conditions.overrides = Overrides(self.ledger.terms(self.now))
        return self.wait(1)

    def reload(self, settings="", customers=""):
        self.speaker.revise(scope_of(config_of(settings, customers)), self.now)
        return self.routes

    def wait(self, seconds):
        self.now += seconds
        self.speaker.turn(self.now, caught_up=self.caught_up)
        self.recorder.turn(self.now)
        return self.routes

    def _write(self, deed):
        self.deeds.append(deed)
        self.ledger.take(deed, self.now)
