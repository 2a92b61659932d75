"""What happens when ExaBGP refuses, loses a route or falls silent."""

from ipaddress import ip_network

import pytest

from ctd_worker.respond.bgp.exabgp import AUDIT_INTERVAL, NEIGHBOR_INTERVAL, REPLY_TIMEOUT, ExaBgp
from ctd_worker.respond.bgp.neighbors import LIST_NEIGHBORS
from ctd_worker.respond.bgp.routes import MARK, discard, flow_matches
from ctd_worker.respond.metrics import RespondMetrics
from tests.support.responding import a_filter


def udp_to(host):
    return discard(*flow_matches(ip_network(host), a_filter(protocol=17)))


ROUTE = udp_to("203.0.113.10")
SHOW = "show adj-rib out extensive"
LISTED = (
    "neighbor 127.0.0.1 local-ip 127.0.0.1 local-as 1 peer-as 1 router-id 192.0.2.1 family-allowed in-open"
    " ipv4 flow flow destination-ipv4 203.0.113.10/32 protocol =udp extended-community rate-limit:0"
    f" large-community {MARK}{ROUTE.tag}"
)


def neighbor(address, state="ESTABLISHED"):
    return [
        f"Neighbor {address}",
        f"state      {state}",
        "ipv4 flow:      enabled      enabled      disabled",
    ]


class Conversation:
    """Stands in for the pipes and for the clock. It lists `neighbors` by itself, unless that is None."""

    def __init__(self):
        self.now, self.metrics, self._sent, self._replies = 0.0, RespondMetrics(), [], []
        self.neighbors = neighbor("127.0.0.1")
        self.exabgp = ExaBgp(self, self.metrics, lambda: self.now)
        self.exabgp.send(f"announce {ROUTE}")
        assert self.hears() == [f"announce {ROUTE}", SHOW]

    def write(self, line):
        if line == LIST_NEIGHBORS and self.neighbors is not None:
            self._replies += [*self.neighbors, "done"]
        else:
            self._sent.append(line)

    def read(self):
        replies, self._replies = self._replies, []
        return replies

    def hears(self, *replies, after=0.0, announced=(ROUTE,)):
        """Returns what is sent in turn."""
        self.now += after
        self._replies += replies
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
    assert talk.metric("exabgp_replies_total", reply="error") == 1
    assert talk.hears("done", after=AUDIT_INTERVAL) == [SHOW]
    assert talk.hears() == talk.exabgp.reaching_a_router([ROUTE]) == []
    assert talk.hears(LISTED, "done") == []
    assert talk.exabgp.reaching_a_router([ROUTE]) == [ROUTE]


@pytest.mark.parametrize("is_listed", [True, False])
def test_an_audit_leaves_alone_a_route_that_was_announced_while_it_ran(talk, is_listed):
    fresh = udp_to("203.0.113.11")
    listed = LISTED.replace("113.10", "113.11").replace(str(ROUTE.tag), str(fresh.tag))
    assert talk.hears("done", LISTED, *[listed] * is_listed, "done", announced=(ROUTE, fresh)) == []


def test_a_neighbor_that_does_not_get_our_routes_does_not_stand_in_for_one_that_does(talk):
    talk.neighbors = neighbor("127.0.0.1", "IDLE") + neighbor("127.0.0.2")
    talk.hears("done", LISTED, "done", after=AUDIT_INTERVAL)
    talk.hears(LISTED, "done")
    assert [talk.metric("neighbor_up", neighbor=each) for each in ("127.0.0.1", "127.0.0.2")] == [0, 1]
    assert talk.exabgp.reaching_a_router([ROUTE]) == []

    talk.neighbors = neighbor("127.0.0.1")
    talk.hears(after=NEIGHBOR_INTERVAL)
    talk.hears()
    assert talk.exabgp.reaching_a_router([ROUTE]) == [ROUTE]
    assert talk.metric("neighbor_up", neighbor="127.0.0.2") is None


def test_a_route_that_outlives_its_withdrawal_is_withdrawn_again(talk):
    assert talk.hears("done", LISTED, "done", after=AUDIT_INTERVAL, announced=()) == [SHOW]
    again = talk.hears(LISTED, "done", announced=())
    assert again == ["withdraw flow route destination-ipv4 203.0.113.10/32 protocol =udp"]


def test_an_audit_leaves_alone_the_routes_of_others(talk):
    foreign = LISTED.replace("113.10", "113.99").replace(f"{MARK}{ROUTE.tag}", "64496:1:7")
    assert talk.hears("done", LISTED, foreign, "done") == []


def test_silence_is_noticed_and_an_answer_ends_it(talk):
    talk.neighbors = None
    talk.hears('{"type": "state"}', after=REPLY_TIMEOUT + 1)
    assert not talk.exabgp.answers
    assert talk.metric("exabgp_replies_total", reply="none") == 2
    assert talk.hears(after=AUDIT_INTERVAL) == [LIST_NEIGHBORS, SHOW]
    talk.hears("done", LISTED, "done")
    assert talk.exabgp.answers
