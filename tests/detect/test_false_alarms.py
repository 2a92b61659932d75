"""What `release --false` teaches, and what is found all the same."""

import pytest

from tests.support.changing import Changing
from tests.support.sampled import Sampled
from tests.support.traffic import OTHER, SERVER, block, names, starts, victims

LATER = 90 * 86_400 + 7 * 3600
"""Long after the week has forgotten, and at another hour."""


class Backup(Sampled):
    """A web server that two peers send 700 Mbit/s of UDP, which the operator calls a false alarm."""

    def __init__(self):
        super().__init__(1000)
        self.peers = self.pool(2)
        self.visitors(SERVER, 0, 160, 4000)
        self.visitors(SERVER, LATER, LATER + 160, 4000)
        self.transfer(100, 160)

    def transfer(self, start, end, times=1.0, peers=None, target=SERVER):
        peers = self.peers if peers is None else peers
        self.spray(peers, target, start, end, 60_000 * times, 1450, sport=self.ports(2), dport=40_000)

    def taught(self):
        run = Changing(self)
        events = run.until(130)
        assert victims(events) == [SERVER]
        assert [(end.event, end.ended_by) for end in run.call_false(events)] == [("end", "false_alarm")]
        assert run.until(160) == []
        return run


@pytest.mark.parametrize(("times", "is_found"), [(1, False), (1.9, False), (2.6, True)])
def test_the_same_traffic_is_expected_at_any_hour_up_to_twice_its_size(times, is_found):
    traffic = Backup()
    traffic.transfer(LATER + 100, LATER + 160, times)
    events = traffic.taught().until(LATER + 160)
    assert victims(events) == [SERVER] * is_found
    assert not any(each.safe or each.safe_if_attack for event in events for each in event.filters)


def test_the_same_traffic_to_another_host_is_found():
    traffic = Backup()
    traffic.transfer(LATER + 100, LATER + 160, target=OTHER)
    assert victims(traffic.taught().until(LATER + 160)) == [OTHER]


@pytest.mark.parametrize("beside_it", [False, True])
def test_other_senders_are_found_and_no_safe_filter_takes_the_expected_traffic(beside_it):
    traffic = Backup()
    strangers = traffic.pool(400)
    if beside_it:
        traffic.transfer(LATER, LATER + 160)
    traffic.spray(strangers, SERVER, LATER + 100, LATER + 160, 30_000, 1450, dport=40_000)
    events = traffic.taught().until(LATER + 160)
    assert victims(events) == [SERVER]
    assert set(events[-1].attackers) <= names(strangers)
    assert events[-1].filters
    assert all(each.sources for each in events[-1].filters if each.safe or each.safe_if_attack)


def test_another_kind_is_found_from_the_same_senders_and_beside_the_expected_traffic():
    traffic = Backup()
    traffic.transfer(LATER, LATER + 160)
    traffic.spray(traffic.peers, SERVER, LATER + 100, LATER + 160, 20_000, 480, sport=123)
    [start] = starts(traffic.taught().until(LATER + 160))
    assert start.vector.kind == "ntp_reflection"
    assert [kind.traffic for kind in start.attack_kinds] == ["UDP from port 123, 257 to 576 bytes"]


def test_once_undone_it_is_found_again_though_it_never_stopped():
    traffic = Backup()
    traffic.transfer(160, 1000)
    run = traffic.taught()
    assert run.until(960) == run.change(expected=()) == []
    assert victims(run.until(1000)) == [SERVER]


def test_a_repeat_that_is_open_by_then_ends_too():
    traffic = Backup()
    traffic.transfer(LATER + 100, LATER + 160)
    run = Changing(traffic)
    first = run.until(160)
    [repeat] = starts(run.until(LATER + 130))
    assert [(end.id, end.ended_by) for end in run.call_false(first)] == [(repeat.id, "false_alarm")]


def match(traffic, start, end, pps):
    traffic.spray(
        traffic.pool(2000), SERVER, start, end, pps, (110, 250), sport=traffic.ports(2000), dport=30_000
    )


@pytest.mark.parametrize(("pps", "is_found"), [(250_000, False), (600_000, True)])
def test_a_crowd_is_expected_from_any_sender(pps, is_found):
    traffic = Sampled(4000)
    for start, end, rate in ((0, 160, 10_000), (100, 160, 200_000), (LATER + 100, LATER + 160, pps)):
        match(traffic, start, end, rate)
    run = Changing(traffic)
    assert [end.ended_by for end in run.call_false(run.until(150))] == ["false_alarm"]
    assert victims(run.until(LATER + 160)) == [SERVER] * is_found


def test_undoing_a_crowds_false_alarm_does_not_report_the_clients_that_it_hid():
    traffic = Sampled(4000)
    for start, end, rate in ((0, 2400, 60_000), (100, 160, 400_000), (2360, 2400, 400_000)):
        match(traffic, start, end, rate)
    run = Changing(traffic)
    assert [end.ended_by for end in run.call_false(run.until(150))] == ["false_alarm"]
    assert run.until(2200) == run.change(expected=()) == run.until(2360) == []
    assert victims(run.until(2400)) == [SERVER]


def test_a_carpet_ends_on_a_word_for_all_of_it_and_not_for_one_host():
    traffic, carpet = Sampled(500), "198.18.7.0/24"
    traffic.hoster(130)
    traffic.spray(traffic.pool(700), block(carpet, 256), 100, 130, 200_000, 1300, sport=389)
    run = Changing(traffic)
    events = run.until(115)
    assert run.call_false(events, "198.18.7.9") == []
    assert [(end.victim, end.ended_by) for end in run.call_false(events)] == [(carpet, "false_alarm")]
    assert run.until(130) == []


@pytest.mark.parametrize("hosts", [256, 1], ids=["spread", "on one host"])
def test_an_expected_carpet_hides_no_flood_on_one_of_its_hosts(hosts):
    traffic, carpet = Sampled(2000), "198.18.7.0/24"
    traffic.hoster(200)
    traffic.spray(traffic.pool(700), block(carpet, 256), 100, 130, 200_000, 1300, sport=389)
    traffic.spray(traffic.pool(300), block(carpet, hosts), 170, 200, 200_000, 1300, sport=389)
    run = Changing(traffic)
    assert [end.victim for end in run.call_false(run.until(115))] == [carpet]
    assert victims(run.until(200)) == ["198.18.7.0"] * (hosts == 1)
