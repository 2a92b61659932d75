from importlib.metadata import version

import pytest
from typer.testing import CliRunner

from ctd_worker.cli.app import COMMANDS, app
from ctd_worker.config.options import GROUPS


def test_version():
    assert CliRunner().invoke(app, ["--version"]).output == f"ctd-worker {version('ctd-worker')}\n"


@pytest.mark.parametrize("flag", ["--version", "--help"])
def test_the_version_and_the_help_load_no_heavy_library(ctd_worker, flag):
    process = ctd_worker(flag, env={"PYTHONPROFILEIMPORTTIME": "1"})
    assert process.wait() == 0
    loaded = {line.rpartition("|")[2].strip() for line in process.log.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "scipy", "confluent_kafka", "prometheus_client"}


def test_help_describes_every_command_in_full():
    shown = " ".join(CliRunner().invoke(app, ["--help"], terminal_width=60).output.split())
    for name, summary in COMMANDS.items():
        assert f"{name} {summary}" in shown


def test_help_is_grouped_and_gives_defaults_and_variables(ctd_worker):
    process = ctd_worker("run", "--help")
    assert process.wait() == 0
    for group in GROUPS:
        assert group.title in process.stdout
        for option in group.options:
            note = f"[default: {group.default(option)}; {option.variable}]"
            assert "".join(note.split()) in "".join(process.stdout.split())


def test_a_misspelt_variable_is_pointed_out(ctd_worker):
    process = ctd_worker("inspect", "-", env={"CTD_MIN_SOURCE": "5"})
    process.wait()
    assert "did you mean CTD_MIN_SOURCES?" in process.log
