import threading

import pytest
from confluent_kafka import KafkaException

from ctd_worker.errors import UserError
from ctd_worker.kafka.cluster.failures import MAX_HUNG_CALLS, free_old_clients, within


def test_a_calls_result_or_error_comes_back():
    assert within(60, lambda: 7) == 7
    with pytest.raises(ZeroDivisionError):
        within(60, lambda: 1 / 0)


def test_a_call_that_hangs_is_given_up():
    never = threading.Event()
    with pytest.raises(KafkaException, match="no answer"):
        within(0, never.wait)
    never.set()


def test_a_wait_can_be_ended_from_outside():
    never = threading.Event()
    with pytest.raises(ZeroDivisionError):
        within(60, never.wait, meanwhile=lambda: 1 / 0)
    never.set()


def test_calls_that_hang_for_good_cannot_pile_up():
    never = threading.Event()
    free_old_clients()
    for _ in range(MAX_HUNG_CALLS):
        with pytest.raises(KafkaException):
            within(0, never.wait)
    with pytest.raises(UserError, match="only a restart frees them"):
        free_old_clients()
    never.set()
    for thread in threading.enumerate():
        if thread.name == "kafka-call":
            thread.join()
    free_old_clients()
