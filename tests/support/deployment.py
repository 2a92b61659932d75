"""The deployment files, parsed."""

import json

import yaml

from tests.support.system import ROOT

DEPLOY = ROOT / "deploy"
DASHBOARD_FILES = [DEPLOY / "grafana" / "dashboards" / f"ctd-{name}.json" for name in ("attacks", "worker")]


def load_yaml(path):
    return yaml.safe_load(path.read_text())


SERVICES = load_yaml(ROOT / "docker-compose.yml")["services"]
PROMETHEUS = load_yaml(DEPLOY / "prometheus" / "prometheus.yml")
ALERTS = load_yaml(DEPLOY / "prometheus" / "alerts.yml")["groups"][0]["rules"]
PANELS = [panel for file in DASHBOARD_FILES for panel in json.loads(file.read_text())["panels"]]
KUBERNETES = {
    resource["kind"]: resource
    for resource in yaml.safe_load_all((DEPLOY / "kubernetes" / "ctd-worker.yml").read_text())
}


def dockerfile(instruction):
    """The arguments of each use of an instruction."""
    lines = (ROOT / "Dockerfile").read_text().splitlines()
    return [line.split(maxsplit=1)[1] for line in lines if line.startswith(f"{instruction} ")]
