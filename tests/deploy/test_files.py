"""Checks that need no running worker."""

import re
import subprocess
import sys
import tomllib
from pathlib import PurePosixPath

import pytest

from tests.support.brokers import KAFKA_IMAGE
from tests.support.deployment import (
    ALERTS,
    DASHBOARD_FILES,
    DEPLOY,
    PROMETHEUS,
    SERVICES,
    dockerfile,
    load_yaml,
)
from tests.support.responding import RESPOND_ALERTS
from tests.support.system import ROOT, require_tool


def output_of(*command):
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def mounted(service, path):
    """The file or directory of ours that a service sees at `path`."""
    for volume in SERVICES[service]["volumes"]:
        source, target = volume.split(":")[:2]
        if PurePosixPath(path).is_relative_to(target):
            return ROOT / source / PurePosixPath(path).relative_to(target)
    raise AssertionError(f"{service} has nothing mounted at {path}")


@pytest.mark.parametrize(
    ("schema", "path"),
    [("compose-spec", "docker-compose.yml"), ("github-workflows", ".github/workflows/test.yml")],
)
def test_the_file_follows_its_schema(schema, path):
    output_of(sys.executable, "-m", "check_jsonschema", "--builtin-schema", f"vendor.{schema}", ROOT / path)


def test_images_are_pinned():
    images = [service["image"] for service in SERVICES.values() if "build" not in service]
    for image in [*images, dockerfile("FROM")[0]]:
        assert re.search(r":v?\d+\.\d+\.\d+", image), image


def test_only_flow_ports_are_open_to_the_network():
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert {port for port in ports if not port.startswith("127.0.0.1:")} == {"6343:6343/udp", "2055:2055/udp"}


def test_every_server_has_a_health_check():
    unchecked = {name for name, service in SERVICES.items() if "healthcheck" not in service}
    assert unchecked == {"traffic", "demo-topic", "router-topic"}


def test_router_flows_stay_apart_from_generated_ones():
    demo, routers = SERVICES["worker"]["environment"], SERVICES["router-worker"]["environment"]
    for key in ("CTD_INPUT_TOPIC", "CTD_OUTPUT_TOPIC", "CTD_GROUP"):
        assert demo[key] != routers[key]
    assert f"-transport.kafka.topic={routers['CTD_INPUT_TOPIC']}" in SERVICES["goflow2"]["command"]


def test_respond_is_opt_in_and_reads_the_routers_detections():
    respond, routers = SERVICES["respond"], SERVICES["router-worker"]
    assert respond["profiles"] == ["respond"]
    assert all(
        "respond" in SERVICES[name]["profiles"] for name in ("router-worker", "router-topic", "goflow2")
    )
    assert respond["environment"]["CTD_OUTPUT_TOPIC"] == routers["environment"]["CTD_OUTPUT_TOPIC"]
    assert [respond["environment"]["CTD_METRICS_PORT"]] == dockerfile("EXPOSE")


def test_services_use_the_address_that_kafka_advertises_to_them():
    used = set(re.findall(r"(?<![/\w])kafka:\d+", str(SERVICES)))
    advertised = SERVICES["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"]
    assert used == set(re.findall(r"INTERNAL://([^,]+)", advertised))


def test_all_brokers_are_one_version():
    assert SERVICES["kafka"]["image"] == KAFKA_IMAGE


def test_the_image_is_built_from_files_that_docker_is_given():
    allowed = re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    copies = [arguments.split()[:-1] for arguments in dockerfile("COPY") if "--from" not in arguments]
    assert sorted(source for sources in copies for source in sources) == sorted(allowed)
    assert all((ROOT / source).exists() for source in allowed)


def test_the_image_has_every_extra_but_that_of_developers():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    (installed,) = re.findall(r" install .*'\.\[(.*)\]'", (ROOT / "Dockerfile").read_text())
    assert set(installed.split(",")) == set(extras) - {"dev"}


def test_grafana_finds_its_data_source_and_dashboard():
    provisioning = "/etc/grafana/provisioning"
    [provider] = load_yaml(mounted("grafana", f"{provisioning}/dashboards/ctd-worker.yml"))["providers"]
    assert mounted("grafana", provider["options"]["path"]) == DASHBOARD_FILES[0].parent
    home = SERVICES["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    assert mounted("grafana", home) == DASHBOARD_FILES[0]
    [source] = load_yaml(mounted("grafana", f"{provisioning}/datasources/prometheus.yml"))["datasources"]
    assert source["jsonData"]["timeInterval"] == PROMETHEUS["global"]["scrape_interval"]


def test_the_committed_dashboards_are_current(tmp_path):
    output_of(sys.executable, DEPLOY / "grafana" / "dashboard.py", tmp_path)
    written = {file.name: file.read_text() for file in tmp_path.iterdir()}
    assert written == {file.name: file.read_text() for file in DASHBOARD_FILES}


def test_prometheus_sends_its_alerts_to_the_alertmanager_of_the_stack():
    [manager] = PROMETHEUS["alerting"]["alertmanagers"]
    port = SERVICES["alertmanager"]["ports"][0].rpartition(":")[2]
    assert manager["static_configs"] == [{"targets": [f"alertmanager:{port}"]}]
    assert mounted("alertmanager", "/etc/alertmanager/alertmanager.yml").exists()


def test_prometheus_accepts_its_configuration():
    config = mounted("prometheus", "/etc/prometheus/prometheus.yml")
    output_of(require_tool("promtool", "prometheus"), "check", "config", config)


@pytest.mark.parametrize(("name", "alerts"), [("alerts", ALERTS), ("respond-alerts", RESPOND_ALERTS)])
def test_alerts_fire_when_they_should(name, alerts):
    assert f"{name}.yml" in PROMETHEUS["rule_files"]
    cases = DEPLOY / "prometheus" / f"{name}.test.yml"
    output_of(require_tool("promtool", "prometheus"), "test", "rules", cases)
    assert {rule["alert"] for rule in alerts} == set(re.findall(r"\bCtd\w+", cases.read_text()))


def test_the_manual_has_every_alert_and_every_alert_says_what_to_do():
    manual = (ROOT / "docs" / "deployment.md").read_text()
    rows = re.findall(r"^\| `(Ctd\w+)` \| (\w+) \|", manual, re.MULTILINE)
    assert rows == [(rule["alert"], rule["labels"]["severity"]) for rule in ALERTS]
    assert all(rule["annotations"]["runbook"] for rule in ALERTS)


def test_the_manual_has_every_alert_of_respond_with_its_runbook_line():
    manual = (ROOT / "docs" / "respond.md").read_text()
    rows = re.findall(r"^\| `(Ctd\w+)` \| (\w+) \|.*\| (.+) \|$", manual, re.MULTILINE)
    assert rows == [
        (rule["alert"], rule["labels"]["severity"], rule["annotations"]["runbook"]) for rule in RESPOND_ALERTS
    ]
