"""The manual and the layout keep to the code."""

import ast
import re
from collections import defaultdict

import pytest

from ctd_worker.detect import rules
from scripts.write_reference import pages
from tests.support.system import ROOT

PACKAGE = ROOT / "worker" / "ctd_worker"
LAYERS = [
    *("errors", "bounds", "stored", "ctd", "flows", "steps", "event_time", "detect"),
    *(
        "logs",
        "config",
        "bound_watch",
        "incident_metrics",
        "exporter_metrics",
        "metrics",
        "health",
        "input_watch",
        "pipeline",
    ),
    *("kafka", "report", "history", "respond", "demo", "cli"),
]
CORE = ("ctd", "flows", "steps", "event_time", "detect")


def imports_of(part):
    files = [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]
    for node in (node for file in files for node in ast.walk(ast.parse(file.read_text()))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_run_one_way():
    assert set(LAYERS) == {path.stem for path in PACKAGE.iterdir() if not path.name.startswith(("_", "py."))}
    for index, part in enumerate(LAYERS):
        used = {name.split(".")[1] for name in imports_of(part) if name.startswith("ctd_worker.")}
        assert used <= set(LAYERS[: index + 1]), part


@pytest.mark.parametrize("part", CORE)
def test_the_core_knows_nothing_of_kafka_prometheus_or_the_clock(part):
    assert not {name.split(".")[0] for name in imports_of(part)} & {
        "confluent_kafka",
        "prometheus_client",
        "time",
    }


def test_no_two_classes_share_a_name():
    places = defaultdict(list)
    for file in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ClassDef):
                places[node.name.lstrip("_")].append(str(file.relative_to(PACKAGE)))
    assert "DynamicCTD" in places
    assert {name: files for name, files in places.items() if len(files) > 1} == {}


def test_the_reference_pages_are_current():
    for path, text in pages():
        assert path.read_text() == text, "run scripts/write_reference.py"


def test_links_in_the_manual_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], (
                    anchor
                )


def test_every_rule_is_run_and_has_its_row_in_the_manual():
    files = {path.stem for path in (PACKAGE / "detect" / "rules").glob("[a-z]*.py")}
    manual = (ROOT / "docs" / "detection.md").read_text()
    table = manual.partition("## What it finds")[2].partition("\n## ")[0]
    assert files == set(rules.NAMES)
    assert re.findall(r"^\| `(\w+)` \|", table, re.MULTILINE) == list(rules.NAMES)
