"""The setting that names what routers cannot match, and the keys that a filter needs."""

import pytest

from ctd_worker.config.load import load_config
from ctd_worker.detect.routers import keys_of, lacks
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.errors import UserError
from tests.support.sample_events import a_filter


def test_a_key_may_be_lacking_in_one_family(tmp_path):
    (tmp_path / "config.toml").write_text('routers_lack = ["TCP-Flags", "ipv6-packet-length", "ipv4-source"]')
    config = load_config({"config": tmp_path / "config.toml"}, {})
    for settings in (config.detector, config.respond):
        assert lacks(settings, is_ipv6=False) == {"tcp-flags", "source"}
        assert lacks(settings, is_ipv6=True) == {"tcp-flags", "packet-length"}


@pytest.mark.parametrize("entry", ["length", "ipv6-", "ipv5-fragment", "ipv4-ipv6-fragment", "destination"])
def test_an_unknown_key_is_refused_with_the_known_ones(entry):
    with pytest.raises(UserError, match=r"--routers-lack: expected any of source, .*fragment"):
        load_config({"routers_lack": [entry]}, {})
    with pytest.raises(ValueError, match="expected any of"):
        DetectorSettings(routers_lack=(entry,))


@pytest.mark.parametrize(
    ("fields", "is_ipv6", "keys"),
    [
        ({"protocol": 0, "packet_bytes": (0, 99)}, False, {"protocol", "packet-length"}),
        ({"tcp_flags_set": 0, "tcp_flags_clear": 255}, False, {"tcp-flags"}),
        ({"tcp_flags_set": 0, "sources": ["198.18.0.0/24"]}, False, {"source"}),
        ({"source_ports": (0, 0), "fragment": False}, False, {"source-port", "fragment"}),
        ({"destination_ports": (0, 0), "fragment": True}, False, {"fragment"}),
        ({"protocol": 44}, False, {"protocol"}),
        ({"protocol": 44}, True, {"fragment"}),
        ({"destination_ports": (1024, 65535)}, True, {"destination-port"}),
    ],
)
def test_a_filter_needs_the_keys_that_its_rule_has(fields, is_ipv6, keys):
    assert keys_of(a_filter(**fields), is_ipv6) == keys
