import re

import pytest

from ctd_worker.config.load import load_config
from ctd_worker.detect.settings import RateLimit
from ctd_worker.errors import UserError
from ctd_worker.logs import printable
from tests.support.system import ROOT


@pytest.fixture
def load(tmp_path):
    def load(text="", environment=None, encoding="utf-8", **flags):
        path = tmp_path / "config.toml"
        path.write_bytes(text.encode(encoding))
        return load_config({"config": path, **flags}, environment or {})

    return load


def test_a_flag_beats_a_variable_which_beats_the_file(load):
    config = load("min_sources = 1\nseed = 1\nstep = 1", {"CTD_MIN_SOURCES": "2", "CTD_SEED": "2"}, seed="3")
    assert (config.detector.seed, config.detector.min_sources, config.detector.step) == (3, 2, 1)


def test_a_flag_can_switch_off_what_a_variable_switched_on(load):
    assert load("", {"CTD_FROM_BEGINNING": "true"}).kafka.from_beginning
    assert not load("", {"CTD_FROM_BEGINNING": "true"}, from_beginning=False).kafka.from_beginning


@pytest.mark.parametrize(
    ("text", "seconds"), [("500ms", 0.5), ("5s", 5), ("2m", 120), ("1.5h", 5400), ("7", 7)]
)
def test_durations(load, text, seconds):
    config = load(step=text)
    assert config.timing.step == config.detector.step == seconds


def test_lists_and_ceilings(load):
    config = load(
        'ceiling = ["192.0.2.0/24=200kpps", "192.0.2.0/24=1.5Gbps", "1Mpps"]',
        {"CTD_PROTECT": "192.0.2.0/24, 2001:db8::/32", "CTD_EXPORTER_RATE": "2001:db8::1=100"},
    )
    assert config.detector.protect == ("192.0.2.0/24", "2001:db8::/32")
    assert config.input.exporter_rates == {"2001:db8::1": 100}
    assert config.detector.ceilings == (
        RateLimit("192.0.2.0/24", 2e5, 1.5e9),
        RateLimit("0.0.0.0/0", 1e6),
        RateLimit("::/0", 1e6),
    )


def test_respond_shares_the_workers_file_and_keeps_its_urls_secret(load):
    urls = "http://127.0.0.1/s3cret?tags=a,b, https://127.0.0.1/second"
    config = load('protect = ["192.0.2.0/24"]\nmin_sources = 5\nmax_age = "1h"', {"CTD_WEBHOOK": urls})
    assert config.respond.webhooks == ("http://127.0.0.1/s3cret?tags=a,b", "https://127.0.0.1/second")
    assert (config.respond.protect, config.respond.max_age) == (("192.0.2.0/24",), 3600)
    assert "s3cret" not in repr(config)


def test_own_topics_are_named_after_the_group(load):
    kafka = load(group="edge").kafka
    assert (kafka.state_topic, kafka.dead_letter_topic) == ("edge-state", "edge-dead-letters")


def test_kafka_settings_merge_from_all_three_and_secrets_stay_hidden(load):
    config = load(
        '[kafka]\nsasl.username = "file"\n"client.rack" = "a"\nenable.ssl.certificate.verification = true',
        {
            "CTD_KAFKA_SASL_USERNAME": "variable",
            "CTD_KAFKA_SASL_PASSWORD": "s3=cret!",
            "CTD_KAFKA_LOG__LEVEL": "3",
        },
        client=["client.rack=b=c"],
    )
    assert config.kafka.client == {
        "sasl.username": "variable",
        "sasl.password": "s3=cret!",
        "client.rack": "b=c",
        "log_level": "3",
        "enable.ssl.certificate.verification": "true",
    }
    assert "s3=cret!" not in repr(config) + printable("bad value s3=cret!")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_the_same(load, encoding):
    assert load('Min-Sources = 7\r\nstep = "2s"\r\n', encoding=encoding) == load(
        'min_sources = 7\nstep = "2s"'
    )


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"text": "min_source = 5"}, r"unknown key min_source in .*config.toml; did you mean min_sources\?"),
        ({"text": "step = 5s"}, "not valid TOML.*line 1"),
        ({"text": "[kafka]\nstep = 5"}, r"belongs above \[kafka\]"),
        ({"text": "protect = 5"}, "protect in .*expected a list"),
        ({"step": "fast"}, "--step: expected a duration.*not 'fast'"),
        ({"bootstrap_servers": "127.0.0.1:x"}, "expected HOST:PORT"),
        ({"step": "0s"}, "above zero"),
        ({"sensitivity": "nan"}, "--sensitivity: expected a number"),
        ({"environment": {"CTD_METRICS_PORT": "70000"}}, "CTD_METRICS_PORT: .*0 to 65535"),
        ({"protect": ["10.0.0.0/33"]}, "10.0.0.0/33"),
        ({"ceiling": ["10.0.0.0/8=5"]}, "200kpps"),
        ({"timezone": "Mars/Olympus"}, "Mars/Olympus"),
        ({"input_topic": "a", "output_topic": "a"}, "two uses"),
        ({"client": ["hunter2"]}, "^-X takes key=value, and one has no equals sign$"),
        ({"webhook": ["ftp://127.0.0.1/s3cret"]}, "^--webhook: expected an http.* without spaces$"),
        ({"chat_webhook": ["http://[s3cret/"]}, "^--chat-webhook: expected an http.* without spaces$"),
        ({"rate_limit": "5kpps"}, "expected a rate in bits"),
        ({"rate_limit": "0bps"}, "expected a rate in bits"),
        ({"blackhole_community": ["65536:1"]}, "up to 65535"),
        ({"blackhole_next_hop": ["192.0.2.1", "192.0.2.2"]}, "one of each"),
        ({"config": "/no/such/file"}, "cannot read the config file"),
    ],
)
def test_a_wrong_setting_is_named(load, given, said):
    with pytest.raises(UserError, match=said):
        load(**given)


def test_the_manuals_example_loads(load):
    example = re.search(r"```toml\n(.*?)```", (ROOT / "docs" / "configuration.md").read_text(), re.DOTALL)[1]
    assert load(example).kafka.client == {"security.protocol": "SSL"}
