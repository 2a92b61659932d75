"""What the release of format 1 stored, read without a broker."""

from ctd_worker.kafka.state.snapshots import SnapshotStore
from tests.kafka.test_stored_formats import fixture_of


def stored_pipeline(detector):
    """The pipeline's state, and what is known of the fixture."""
    fixture = fixture_of(f"v1-{detector}")
    return SnapshotStore("state", dict(fixture["records"])).state["pipeline"], fixture
