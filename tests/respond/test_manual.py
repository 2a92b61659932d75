"""docs/respond.md keeps to the code and to the shipped files."""

import re

from prometheus_client.metrics import MetricWrapperBase

from ctd_worker.config.load import load_config
from ctd_worker.config.options import RESPOND, RESPOND_ONLY, SWITCH
from ctd_worker.respond.metrics import DELIVERY_OUTCOMES, REFUSALS, RespondMetrics
from tests.support.system import ROOT

MANUAL = (ROOT / "docs" / "respond.md").read_text()


def flag_rows():
    for group in RESPOND_ONLY:
        for option in group.options:
            usage = option.flag if option.kind is SWITCH else f"{option.flag} {option.kind.metavar}"
            usage = usage.replace("|", "\\|")
            meaning = option.help + " Repeatable." * option.kind.repeats
            yield f"| `{usage}` | {group.default(option)} | {meaning} |"


def metric_rows():
    for metric in vars(RespondMetrics()).values():
        if isinstance(metric, MetricWrapperBase):
            [family] = metric.describe()
            name = family.name + "_total" * (family.type == "counter")
            labels = ", ".join(f"`{each}`" for each in metric._labelnames)
            yield f"| `{name}` | {labels} | {family.documentation} |"


def test_the_tables_are_current():
    assert [row for row in (*flag_rows(), *metric_rows()) if row not in MANUAL] == []
    flags = [option.flag for group in RESPOND for option in group.options]
    assert [word for word in (*flags, *REFUSALS, *DELIVERY_OUTCOMES) if f"`{word}" not in MANUAL] == []


def test_the_settings_shown_are_accepted(tmp_path):
    (tmp_path / "config.toml").write_text("".join(re.findall(r"```toml\n(.*?)```", MANUAL, re.DOTALL)))
    config = load_config({"config": tmp_path / "config.toml"}, {})
    assert config.respond.protect
    assert config.respond_by_policy["premium"].diverts
