import json

import msgspec
import pytest
from typer.testing import CliRunner

from ctd_worker.cli.app import app
from ctd_worker.config.kafka import KafkaSettings
from ctd_worker.kafka.actions.topic import ActionTopic
from tests.support.topics import create_topic, produce


class Topics:
    """A detections topic and its actions, and the commands on them."""

    def __init__(self, kafka, partitions=1):
        self.kafka, self.name = kafka, create_topic(kafka, partitions, config={"retention.ms": "-1"})
        self.settings = KafkaSettings(kafka, output_topic=self.name)

    def publish(self, *events, **options):
        values = (msgspec.json.encode(each) if isinstance(each, msgspec.Struct) else each for each in events)
        produce(self.kafka, self.name, values, **options)

    def record(self, *actions):
        topic = ActionTopic(self.settings)
        topic.create()
        topic.write(actions)

    def run(self, *words):
        """Its result. A UserError is raised."""
        flags = ["--bootstrap-servers", self.kafka, "--output-topic", self.name]
        result = CliRunner().invoke(app, [*map(str, words), *flags], catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result

    def rows(self, *words):
        return [json.loads(line) for line in self.run(*words, "--json").stdout.splitlines()]


@pytest.fixture
def topics(kafka, request):
    return Topics(kafka, getattr(request, "param", 1))
