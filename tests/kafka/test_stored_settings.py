from dataclasses import replace

from ctd_worker.config.load import load_config
from ctd_worker.kafka.state.schema import StoredSettings
from ctd_worker.kafka.state.settings import store_settings, with_stored_settings
from ctd_worker.stored import read_part
from tests.support.traffic import restored

CONFIG = """
customers = "customers.csv"
protect = ["10.0.0.0/8"]
floor = ["10.0.0.1=5kpps"]
lateness = "30s"
timezone = "Europe/Berlin"
exporter_rate = ["192.0.2.1=1000"]
[policy.small]
ceiling = "1Gbps"
[policy.plain]
[exporter."192.0.2.1"]
name = "edge"
[mapping]
src = ["from", "sender"]
dst = "to"
"""


def test_settings_come_back_as_they_were_and_customers_take_little_room(tmp_path):
    rows = [f"10.0.{n >> 8}.{n & 255},Customer {n},{('small', 'plain')[n % 3 > 0]}\n" for n in range(5000)]
    (tmp_path / "customers.csv").write_text("".join(rows))
    (tmp_path / "config.toml").write_text(CONFIG)
    config = load_config({"config": tmp_path / "config.toml"}, {})
    stored = read_part(StoredSettings, restored(store_settings(config)), "settings")
    assert len(stored.customers) < len(rows)
    assert with_stored_settings(config, stored) == config

    back = with_stored_settings(load_config({}, {}), stored)
    assert (back.input, back.timing) == (config.input, config.timing)
    assert replace(back.detector, customers=config.detector.customers) == config.detector
    small = [row.network for row in config.detector.customers.rows if row.policy == "small"]
    assert [row.network for row in back.detector.customers.rows] == small
