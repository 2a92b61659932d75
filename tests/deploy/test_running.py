"""Run what the compose file and the manifest would run, with only the addresses changed to loopback."""

import json
import math
import re
import subprocess
import sys
import time
from urllib.parse import urlencode

import pytest
import yaml

from tests.support.alertmanager import running_alertmanager
from tests.support.deployment import ALERTS, DEPLOY, KUBERNETES, PANELS, PROMETHEUS, SERVICES, dockerfile
from tests.support.goflow2 import goflow2_protobuf
from tests.support.metrics import http_get, scrape
from tests.support.processes import CTD_WORKER
from tests.support.responding import RESPOND_ALERTS
from tests.support.system import free_port, require_tool, wait_for
from tests.support.topics import create_topic, produce, topic_exists

[IMAGE_PORT] = dockerfile("EXPOSE")
IMAGE_ENV = dict(line.split("=") for line in dockerfile("ENV") if line.startswith("CTD_"))


@pytest.fixture
def broker(private_broker):
    """The files name their topics, so they cannot use a broker that outlives the test run."""
    return private_broker.address


@pytest.fixture
def container(ctd_worker, broker):
    """Start the image's entry point. Returns the process and the port that stands in for IMAGE_PORT."""
    assert json.loads(*dockerfile("ENTRYPOINT")) == [CTD_WORKER.name]

    def local(text):
        return re.sub(r"\bkafka:\d+", broker, text).replace("0.0.0.0", "127.0.0.1")

    def start(command, environment):
        port = free_port()
        env = {key: local(value) for key, value in {**IMAGE_ENV, **environment}.items()}
        return ctd_worker(*map(local, command), env={**env, "CTD_METRICS_PORT": str(port)}), port

    return start


@pytest.fixture
def compose_up(container, broker):
    """Start a service built from our image, once the topic that it depends on exists."""

    def start(name):
        service = SERVICES[name]
        for dependency in map(SERVICES.get, service["depends_on"]):
            words = dependency["entrypoint"] + dependency["command"]
            flags = dict(word.split("=", 1) for word in words if "=" in word)
            ensure_topic(broker, flags["--topic"], int(flags["--partitions"]))
        return container(service["command"], service.get("environment", {}))

    return start


def ensure_topic(broker, name, partitions=1):
    if not topic_exists(broker, name):
        create_topic(broker, partitions, name=name)


def healthy(service, port):
    kind, program, *arguments = SERVICES[service]["healthcheck"]["test"]
    assert (kind, program) == ("CMD", "python")
    arguments = [word.replace(f":{IMAGE_PORT}/", f":{port}/") for word in arguments]
    assert any(f"//127.0.0.1:{port}/" in word for word in arguments)
    check = subprocess.run([sys.executable, *arguments], capture_output=True, env={"no_proxy": "*"})
    return check.returncode == 0


class Prometheus:
    """A server with the shipped rules and the demo's job, scraping faster so that rates appear soon."""

    def __init__(self, spawn, directory, ports, alertmanager):
        job = PROMETHEUS["scrape_configs"][0]
        assert job["static_configs"] == [{"targets": [f"worker:{IMAGE_PORT}"]}]
        config = {
            "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
            "rule_files": [str(DEPLOY / "prometheus" / name) for name in PROMETHEUS["rule_files"]],
            "alerting": {"alertmanagers": [{"static_configs": [{"targets": [alertmanager.address]}]}]},
            "scrape_configs": [{**job, "static_configs": [{"targets": [f"127.0.0.1:{p}" for p in ports]}]}],
        }
        (directory / "prometheus.yml").write_text(yaml.safe_dump(config))
        self.job = job["job_name"]
        self._port = free_port()
        server = spawn(
            require_tool("prometheus"),
            f"--config.file={directory / 'prometheus.yml'}",
            f"--storage.tsdb.path={directory / 'data'}",
            f"--web.listen-address=127.0.0.1:{self._port}",
        )
        server.wait_for(lambda: http_get(self._port, "/-/ready")[0] == 200, "Prometheus to be ready")

    def values(self, expression):
        """The finite values of an expression, with Grafana's variables filled in."""
        expression = expression.replace("$job", self.job).replace("$__rate_interval", "1m")
        status, body = http_get(self._port, f"/api/v1/query?{urlencode({'query': expression})}")
        assert status == 200, f"{expression}: {body}"
        values = [float(series["value"][1]) for series in json.loads(body)["data"]["result"]]
        return [value for value in values if math.isfinite(value)]


def rehearsal_of_the_demo():
    """The environment of the service `respond`, filled in as from a shell, for the demo's detections."""
    shell = {
        "CTD_WEBHOOK": "",
        "CTD_CHAT_WEBHOOK": f"http://127.0.0.1:{free_port()}/",
        "CTD_EXABGP": "true",
        "CTD_DRY_RUN": "true",
        "CTD_PROTECT": "203.0.113.0/24",
    }
    environment = {key: value or shell[key] for key, value in SERVICES["respond"]["environment"].items()}
    topic = SERVICES["worker"]["environment"]["CTD_OUTPUT_TOPIC"]
    return environment | {"CTD_OUTPUT_TOPIC": topic, "CTD_FROM_BEGINNING": "true"}


@pytest.fixture
def alertmanager(spawn, tmp_path):
    with running_alertmanager(spawn, tmp_path) as server:
        yield server


def test_the_demo_stack_fills_every_panel_and_pages(compose_up, container, spawn, alertmanager, tmp_path):
    require_tool("prometheus")
    traffic, _ = compose_up("traffic")
    worker, port = compose_up("worker")
    worker.wait_for(lambda: scrape(port).value("ctd_active_shards"), "the worker to be active")
    standby, standby_port = compose_up("worker")
    responder, responder_port = container(SERVICES["respond"]["command"], rehearsal_of_the_demo())
    prometheus = Prometheus(spawn, tmp_path, [port, standby_port, responder_port], alertmanager)

    panels = {panel["title"]: panel["targets"] for panel in PANELS if panel["type"] != "row"}
    for title, targets in panels.items():
        for target in targets:
            worker.wait_for(lambda t=target: prometheus.values(t["expr"]), f"data in {title!r}")
    wait_for(lambda: prometheus.values("sum(up)") == [3], "every process to be scraped")
    assert sorted(prometheus.values("ctd_active_shards")) == [0, 1]
    [incidents] = prometheus.values(panels["Open incidents"][0]["expr"])
    assert incidents >= 1
    assert [prometheus.values(target["expr"]) for target in panels["Processes"]] == [[1], [1], [0]]

    wait_for(lambda: prometheus.values('ALERTS{alertname="CtdAttack",alertstate="firing"}'), "the alert")
    [page, *_] = wait_for(lambda: alertmanager.told("pager"), "the page")
    assert re.fullmatch(r".+ is under attack: [a-z ]+, up to \S+bit/s and \S+ packets/s\.", page.summary)
    assert not prometheus.values('ALERTS{alertname!~"CtdAttack|CtdUnusualTraffic",alertstate="firing"}')
    # The rules' own cases use made-up series, so they would not notice a renamed metric or label.
    for rule in ALERTS + RESPOND_ALERTS:
        for selector in re.findall(r"\bctd_\w+(?:\{[^}]*\})?", rule["expr"]):
            # A dry run has no neighbors and no routes. The tests with ExaBGP check those metrics.
            if selector.removeprefix("ctd_respond_") not in ("neighbor_up", "blackholed", "dropped_ratio"):
                # No attack of this stack leaves the network, and its workers are all of this release.
                selector = re.sub(r'direction(="outgoing"|!~"\.\+")', 'direction="incoming"', selector)
                assert prometheus.values(selector), f"{rule['alert']} reads {selector}, which has no series"

    assert healthy("worker", port)
    responder.wait_for(lambda: "# chat: Attack at" in responder.stdout, "a chat message")
    assert healthy("respond", responder_port)
    assert [process.stop() for process in (traffic, standby, worker, responder)] == [0, 0, 0, 0]
    assert not healthy("worker", port)


def test_the_goflow2_profile_reads_protobuf_from_its_topic(compose_up, broker):
    worker, port = compose_up("router-worker")
    worker.wait_for(lambda: scrape(port).value("ctd_active_shards"), "the worker to be active")
    records = [{"ts": time.time(), "src": f"192.0.2.{n}", "dst": "203.0.113.1"} for n in range(1, 10)]
    produce(
        broker, SERVICES["router-worker"]["environment"]["CTD_INPUT_TOPIC"], map(goflow2_protobuf, records)
    )
    worker.wait_for(lambda: scrape(port).value("ctd_records_total", outcome="accepted") == 9, "the records")
    assert healthy("router-worker", port)


def test_kubernetes_replicas_pass_their_probes_and_one_stands_by(container, broker):
    settings, deployment = KUBERNETES["ConfigMap"]["data"], KUBERNETES["Deployment"]["spec"]
    [spec] = deployment["template"]["spec"]["containers"]
    assert [str(port["containerPort"]) for port in spec["ports"]] == [IMAGE_PORT]
    routes = {spec[probe]["httpGet"]["path"] for probe in ("startupProbe", "livenessProbe", "readinessProbe")}
    ensure_topic(broker, settings["CTD_INPUT_TOPIC"])
    pods = [container(spec["args"], settings) for _ in range(deployment["replicas"])]

    for pod, port in pods:
        pod.wait_for(lambda p=port: all(http_get(p, route)[0] == 200 for route in routes), "the probes")

    def shards():
        return [scrape(port).value("ctd_active_shards") for _, port in pods]

    wait_for(lambda: sorted(shards()) == [0, 1], "one active copy and one standby")
    assert [pod.stop() for pod, _ in pods] == [0, 0]
