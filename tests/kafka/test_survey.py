"""When a gap in the brokers' answers counts, and when steps count as stalled. The clock is injected."""

from ctd_worker.event_time.timing import Timing
from ctd_worker.kafka.cluster.survey import Layout, Surveyor
from ctd_worker.kafka.cluster.topic_set import TopicSet
from ctd_worker.kafka.roles.stall import StallWatch

WHOLE = {"flows": Layout("a", {0: 1, 1: 2}), "state": Layout("b", {0: 1})}
FIRST, SECOND = ("flows", 0), ("flows", 1)


def surveyor():
    made = Surveyor(read=["flows"])
    assert made.survey(WHOLE, {FIRST: 5, SECOND: 7}, now=0).settled
    return made


def test_a_silent_leader_is_waited_for_until_a_cluster_would_have_replaced_it():
    watching = surveyor()
    surveys = [watching.survey(WHOLE, {FIRST: 5}, now) for now in (1, 13, 16)]
    assert [(s.settled, s.offline) for s in surveys] == [(True, set()), (False, set()), (True, {SECOND})]
    assert not watching.survey(WHOLE, {SECOND: 7}, now=17).offline


def test_a_partition_with_no_leader_is_offline_sooner_even_if_it_is_only_written():
    watching, layouts = surveyor(), WHOLE | {"state": Layout("b", {0: None})}
    offline = [watching.survey(layouts, {FIRST: 5, SECOND: 7}, now).offline for now in (1, 4)]
    assert offline == [set(), {("state", 0)}]


def test_an_outage_of_all_brokers_is_held_against_no_partition():
    watching = surveyor()
    watching.survey(WHOLE, {}, now=1)
    watching.interrupt()
    survey = watching.survey(WHOLE, {}, now=100)
    assert (survey.settled, survey.offline) == (False, set())


def test_a_topic_is_gone_only_once_it_has_been_denied_for_a_while():
    watching, rest = surveyor(), {"state": WHOLE["state"]}
    surveys = [
        watching.survey(layouts, {}, now) for now, layouts in enumerate([rest, WHOLE, rest, rest, rest])
    ]
    assert [survey.vanishing for survey in surveys] == [True, False, True, True, False]
    assert ["flows" in survey.ids for survey in surveys] == [True] * 4 + [False]


def test_partitions_of_several_topics_get_numbers_of_their_own():
    topics = TopicSet(("state", "flows"))
    extent = surveyor().survey(WHOLE, {SECOND: 7}, now=1).of(topics)
    assert list(map(topics.label, extent.partitions)) == ["state[0]", "flows[0]", "flows[1]"]
    assert (extent.partitions[0], extent.ends) == (0, {extent.partitions[2]: 7})


def test_only_time_with_input_and_no_closed_step_makes_a_stall():
    now = [0.0]
    watch = StallWatch(Timing(), lambda: now[0])

    def after(seconds, first_open, *, has_input):
        for _ in range(seconds):
            now[0] += 1
            stalled = watch.is_stalled(first_open, has_input=has_input)
        return stalled

    assert not after(1000, 7, has_input=False)
    assert not after(80, 7, has_input=True)
    assert after(10, 7, has_input=True)
    assert not after(1, 8, has_input=True)
