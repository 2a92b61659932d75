"""The topics that the worker creates."""

import logging

import pytest

from ctd_worker.config.kafka import KafkaSettings
from ctd_worker.errors import UserError
from ctd_worker.kafka.cluster.clients import Clients
from ctd_worker.kafka.cluster.topics import Wanted, create_topics, prepare_topics
from ctd_worker.logs import log
from tests.support.topics import create_topic, settings_of, unique_name

# The least and the most that Confluent Cloud's reference allows, of the settings that it lets users give.
CONFLUENT_CLOUD = {
    "max.message.bytes": (0, 8_388_608),
    "retention.bytes": (-1, 2**63),
    "retention.ms": (-1, 2**63),
    "segment.bytes": (52_428_800, 2**30),
}


def create(kafka, wanted):
    clients = Clients(KafkaSettings(kafka))
    create_topics(clients, clients.connect(), [wanted], kafka)


def test_every_setting_is_one_that_confluent_cloud_takes(kafka):
    flows, group = create_topic(kafka), unique_name("group")
    for role in ("bucket", "detect"):
        settings = KafkaSettings(kafka, flows, f"{group}-detections", group, role=role)
        clients = Clients(settings)
        prepare_topics(clients, clients.connect(), settings)
    topics = (settings.state_topic, settings.dead_letter_topic, settings.slab_topic, settings.output_topic)
    given = [setting for topic in topics for setting in settings_of(kafka, topic).items()]
    given.remove(("cleanup.policy", "compact"))
    assert int(settings_of(kafka, settings.output_topic)["retention.ms"]) >= 365 * 86_400_000
    for name, value in given:
        least, most = CONFLUENT_CLOUD[name]
        assert least <= int(value) <= most


def test_refused_tuning_is_left_out_and_the_log_says_why(kafka, caplog, monkeypatch):
    monkeypatch.setattr(log, "handlers", [caplog.handler])
    wanted = Wanted(unique_name("state"), 1, {"cleanup.policy": "compact"}, {"segment.bytes": "1"})
    with caplog.at_level(logging.INFO, log.name):
        create(kafka, wanted)
    assert settings_of(kafka, wanted.name) == {"cleanup.policy": "compact"}
    assert "without segment.bytes: Invalid value 1" in caplog.text


def test_an_essential_setting_is_never_left_out(kafka):
    with pytest.raises(UserError, match=r"Invalid value shred.*--config cleanup\.policy=shred"):
        create(kafka, Wanted(unique_name("state"), 1, {"cleanup.policy": "shred"}))


def test_a_chosen_number_of_replicas_is_never_lowered(kafka):
    with pytest.raises(UserError, match=r"replication factor.*--replication-factor 9"):
        create(kafka, Wanted(unique_name("state"), replicas=9))
