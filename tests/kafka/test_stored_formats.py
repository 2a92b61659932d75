"""What formats 1 and 2 stored must open in every release. Never regenerate these fixtures: add new ones.

Each holds a topic's keys and values, and was taken from a worker in the middle of the demo's first attack.
That of `v2-journal` had read `seconds(0, 200)`, and was killed.
"""

import gzip
from pathlib import Path

import msgspec
import pytest

from tests.support.metrics import scrape
from tests.support.rig import Rig
from tests.support.system import free_port
from tests.support.topics import create_topic, produce


def fixture_of(name):
    content = gzip.decompress((Path(__file__).parent / "fixtures" / f"{name}.msgpack.gz").read_bytes())
    return msgspec.msgpack.decode(content)


def stored(name, private_broker, ctd_worker, topic):
    """A rig under the names that the fixture was made with, and what is known of the fixture."""
    fixture = fixture_of(name)
    rig = Rig(private_broker.address, ctd_worker, partitions=1, group=name)
    create_topic(rig.cluster, name=f"{name}-{topic}")
    for key, value in fixture["records"]:
        produce(rig.cluster, f"{name}-{topic}", [value], key=key)
    return rig, fixture


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("detector", ["residual", "paper"])
def test_an_old_snapshot_opens_with_its_model_and_its_incidents(
    private_broker, ctd_worker, detector, version
):
    rig, fixture = stored(f"v{version}-{detector}", private_broker, ctd_worker, "state")
    port = free_port()
    worker = rig.start("--detector", detector, "--metrics-port", port, "--idle-timeout", "1h")
    worker.wait_for_log("restored from its snapshot")
    worker.wait_for(lambda: scrape(port).value("ctd_active_shards"))
    assert scrape(port).value("ctd_factor_fibers") == fixture["fibers"] > 0
    assert scrape(port).value("ctd_active_incidents") == len(fixture["open"]) > 0
    assert worker.stop() == 0

    later = fixture["time"] + 60
    rig.feed({"ts": later + 5 * step, "src": "192.0.2.1", "dst": "192.0.2.2"} for step in range(100))
    rig.run_to_end("--detector", detector)
    events = [event for event in rig.events() if event["id"] in fixture["open"]]
    assert sorted(event["id"] for event in events if event["event"] == "end") == fixture["open"]
    assert "start" not in [event["event"] for event in events]


@pytest.mark.parametrize("version", [1, 2])
def test_old_partial_slabs_are_read(private_broker, ctd_worker, version):
    rig, fixture = stored(f"v{version}-bucket", private_broker, ctd_worker, "slabs")
    port = free_port()
    worker = rig.start("--role", "detect", "--metrics-port", port)
    worker.wait_for_log("active for shard")
    worker.wait_for(lambda: scrape(port).value("ctd_records_total", outcome="accepted") == fixture["flows"])
    assert scrape(port).value("ctd_lost_offsets_total") == 0
