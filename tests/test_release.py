"""Every name that release 0.1.0 made public is still there."""

import inspect

import typer
from prometheus_client.metrics import MetricWrapperBase

from ctd_worker import ctd
from ctd_worker.cli.app import app
from ctd_worker.config.options import GROUPS
from ctd_worker.metrics import Metrics
from tests.support.system import ROOT


def flags():
    program = typer.main.get_command(app)
    for name in list(program.commands):
        _, command, _ = program.resolve_command(typer.Context(program), [name])
        spellings = (
            each for parameter in command.params for each in parameter.opts + parameter.secondary_opts
        )
        yield " ".join(["command", name, *(each for each in spellings if each.startswith("-"))])


def variables():
    for group in GROUPS:
        yield " ".join(["variables", "of-run", *(option.variable for option in group.options)])


def metrics():
    for metric in Metrics().registry._collector_to_names:
        if isinstance(metric, MetricWrapperBase):
            (family,) = metric.collect()
            values = {f"{key}={value}" for sample in family.samples for key, value in sample.labels.items()}
            yield " ".join(["metric", family.name, family.type, *metric._labelnames, *sorted(values)])


def library():
    for name in ctd.__all__:
        public = getattr(ctd, name)
        members = {key: getattr(public, key) for key in dir(public) if not key.startswith("_")}
        yield " ".join(["members", name, *members])
        for path, member in {
            name: public,
            **{f"{name}.{key}": each for key, each in members.items()},
        }.items():
            if callable(member):
                yield " ".join(["arguments", path, *inspect.signature(member).parameters])


def facts(lines):
    """A line is a kind, an owner and the owner's names. Each name is a fact, and so is the owner."""
    return {(kind, owner, name) for kind, owner, *names in map(str.split, lines) for name in ["", *names]}


def test_the_released_names_remain():
    released = facts((ROOT / "tests" / "fixtures" / "release-0.1.0.txt").read_text().splitlines())
    assert ("command", "run", "--min-sources") in released
    assert released - facts([*flags(), *variables(), *metrics(), *library()]) == set()
