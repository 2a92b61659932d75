"""The paper's rule, with its strengths and its blind spots."""

from tests.support.traffic import BARE, OTHER, SERVER, Traffic, names, seconds, starts, victims


def background():
    traffic = Traffic()
    traffic.send(traffic.pool(50), traffic.pool(200), 0, 550, 20, **BARE)
    return traffic


def test_a_heavy_first_fiber_names_its_destination_and_sources():
    traffic = background()
    bots = traffic.pool(40)
    traffic.send(bots, OTHER, 100, 120, packets=100, **BARE)
    events = [event for event in traffic.events(detector="paper") if event.victim == OTHER]
    assert [(event.event, event.rule) for event in events] == [("start", "paper"), ("end", "paper")]
    assert (seconds(events[0].time), set(events[0].attackers)) == (105, names(bots))


def test_only_a_destinations_first_fiber_counts():
    traffic = background()
    traffic.send(traffic.pool(40), SERVER, 100, 105, packets=100, **BARE)
    traffic.send(traffic.pool(40), SERVER, 350, 355, packets=1000, **BARE)
    assert victims(traffic.events(detector="paper")).count(SERVER) == 1


def test_something_is_always_above_the_mean():
    assert starts(background().events(detector="paper"))


def test_an_ignored_destination_is_not_reported():
    traffic = background()
    traffic.send(traffic.pool(40), OTHER, 100, 120, packets=100, **BARE)
    assert OTHER not in victims(traffic.events(detector="paper", ignore=(OTHER,)))
