"""What happens when ExaBGP refuses, loses a route or falls silent."""

import pytest

from ctd_worker.respond.bgp.exabgp import AUDIT_INTERVAL, REPLY_TIMEOUT, ExaBgp
from ctd_worker.respond.bgp.routes import MARK, discard
from ctd_worker.respond.metrics import RespondMetrics

ROUTE = discard("destination 203.0.113.10/32; protocol udp;")
SHOW = "show adj-rib out extensive"
LISTED = (
    "neighbor 127.0.0.1 local-ip 127.0.0.1 local-as 1 peer-as 1 router-id 192.0.2.1 family-allowed in-open"
    " ipv4 flow flow destination-ipv4 203.0.113.10/32 protocol =udp extended-community rate-limit:0"
    f" large-community {MARK}{ROUTE.tag}"
)


class Conversation:
    """Stands in for the pipes and for the clock."""

    def __init__(self):
        self.now, self.metrics, self._sent, self._replies = 0.0, RespondMetrics(), [], ()
        self.exabgp = ExaBgp(self, self.metrics, lambda: self.now)
        self.exabgp.send(f"announce {ROUTE}")
        assert self.hears() == [f"announce {ROUTE}", SHOW]

    def write(self, line):
        self._sent.append(line)

    def read(self):
        return self._replies

    def hears(self, *replies, after=0.0, announced=(ROUTE,)):
        """Returns what is sent in turn."""
        self.now += after
        self._replies = replies
        self.exabgp.turn(announced)
        sent, self._sent = self._sent, []
        return sent

    def metric(self, name, **labels):
        return self.metrics.registry.get_sample_value(f"ctd_respond_{name}", labels)


@pytest.fixture
def talk():
    return Conversation()


def test_a_refused_route_is_counted_and_announced_again(talk):
    assert talk.hears("error", "done") == [f"announce {ROUTE}"]
    assert (talk.metric("exabgp_replies_total", reply="error"), talk.metric("missing_rules")) == (1, 1)
    assert talk.hears("done", after=AUDIT_INTERVAL) == [SHOW]
    assert talk.hears(LISTED, "done") == []
    assert talk.metric("missing_rules") == 0


def test_a_route_that_outlives_its_withdrawal_is_withdrawn_again(talk):
    assert talk.hears("done", LISTED, "done", after=AUDIT_INTERVAL, announced=()) == [SHOW]
    again = talk.hears(LISTED, "done", announced=())
    assert again == ["withdraw flow route destination-ipv4 203.0.113.10/32 protocol =udp"]


def test_silence_is_noticed_and_an_answer_ends_it(talk):
    talk.hears('{"type": "state"}', after=REPLY_TIMEOUT + 1)
    assert not talk.exabgp.answers
    assert talk.metric("exabgp_replies_total", reply="none") == 2
    assert talk.hears(after=AUDIT_INTERVAL) == [SHOW]
    talk.hears(LISTED, "done")
    assert talk.exabgp.answers
