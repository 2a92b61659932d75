"""A sampling rate is applied once, and is never lost in silence."""

import pytest

from tests.support.collectors import FLOW, IPFIXCOL2, LOGSTASH, LOGSTASH_ECS, NPROBE, SURICATA_FLOW, logstash
from tests.support.decoding import decode, native, rows, told
from tests.support.goflow2 import EXPORTER, goflow2_json, goflow2_protobuf

OTHER_EXPORTER = "192.0.2.2"


@pytest.mark.parametrize("copies", [1, 100])
def test_logstash_names_its_exporter_with_and_without_ecs(copies):
    flat = {key: value for key, value in LOGSTASH.items() if key != "host"} | {"host.ip": EXPORTER}
    other = {**LOGSTASH, "host": {"ip": OTHER_EXPORTER}}
    batch = [*[LOGSTASH_ECS] * copies, LOGSTASH, flat, other]
    settings = {"exporter_rates": {EXPORTER: 1000}}
    assert decode(*batch, **settings).flows.packets.tolist() == [6000] * (copies + 2) + [6]
    assert told(batch, **settings) == []


@pytest.mark.parametrize(
    "record",
    [
        IPFIXCOL2,
        native(),
        {**LOGSTASH, "host": {"name": "collector"}},
        {**SURICATA_FLOW, "host": {"name": "sensor"}},
    ],
)
@pytest.mark.parametrize(
    ("settings", "flag"),
    [
        ({"exporter_rates": {EXPORTER: 1000}}, "--exporter-rate"),
        ({"exclude_exporters": (EXPORTER,)}, "--exclude-exporter"),
        ({"interfaces": (f"{EXPORTER}=7",)}, "--interface"),
    ],
)
def test_a_setting_for_one_exporter_warns_of_records_that_name_none(record, settings, flag):
    (warning,) = told([record], [record], **settings)
    assert f"do not name their exporter, so {flag} cannot" in warning


def test_a_rate_for_one_router_does_not_hide_the_rate_that_another_announces():
    batch = [logstash(sampling_interval=512), LOGSTASH]
    (warning,) = told(batch, exporter_rates={OTHER_EXPORTER: 100})
    assert "1 in 512" in warning
    assert told(batch, exporter_rates={EXPORTER: 512}) == []


@pytest.mark.parametrize("encode", [goflow2_json, goflow2_protobuf])
def test_goflow2s_rate_of_1_is_doubted_until_a_setting_gives_the_rate(encode):
    batch = [encode({**FLOW, "sampling_rate": 1})]
    for settings in ({}, {"exporter_rates": {OTHER_EXPORTER: 100}}):
        (warning,) = told(batch, batch, **settings)
        assert "element 306" in warning
    assert told(batch, exporter_rates={EXPORTER: 1000}) == told(batch, sampling_rate=1) == []
    assert told([encode({**FLOW, "sampling_rate": rate}) for rate in (0, 1000)]) == []


@pytest.mark.parametrize(
    ("stated", "settings", "expected"),
    [
        (100, {}, (6, 100)),
        (100, {"sampling_rate": 1}, (6, None)),
        (1, {"sampling_rate": 50}, (300, 50)),
        (100, {"mapping": {"based_on": "nprobe", "scales_counts": False}}, (600, 100)),
    ],
)
def test_nprobe_has_scaled_its_counts_by_the_rate_that_it_states(stated, settings, expected):
    decoded = decode({**NPROBE, "SAMPLING_INTERVAL": stated}, **settings)
    assert rows(decoded, "packets", "scaled_by")[0] == expected
