import threading

import pytest
from confluent_kafka import KafkaException

from ctd_worker.kafka.cluster.failures import within


def test_a_calls_result_or_error_comes_back():
    assert within(60, lambda: 7) == 7
    with pytest.raises(ZeroDivisionError):
        within(60, lambda: 1 / 0)


def test_a_call_that_hangs_is_given_up():
    never = threading.Event()
    with pytest.raises(KafkaException, match="no answer"):
        within(0, never.wait)
    never.set()
