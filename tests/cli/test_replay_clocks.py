"""`replay` mends exporters' clocks by the collector's times of receipt."""

import json
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

from ctd_worker.cli.app import app
from ctd_worker.flows.native import to_json_lines
from tests.support.exporters import VICTIM, Exporter, arriving


def network(*offsets):
    wrong = [Exporter(f"192.0.2.{n}", slow_by=by, flood=(100, 130, 30_000)) for n, by in enumerate(offsets)]
    return arriving([Exporter("192.0.2.99"), *wrong], 130)


def starts(tmp_path, files, *flags):
    paths = [tmp_path / f"{number}.json" for number in range(len(files))]
    for path, flows in zip(paths, files, strict=True):
        path.write_bytes(to_json_lines(flows))
    result = CliRunner().invoke(app, ["replay", *map(str, paths), *flags])
    assert result.exit_code == 0, result.output
    events = map(json.loads, result.stdout.splitlines())
    return [
        (e["victim"], e["time"], e["traffic"]["packets_per_second"]) for e in events if e["event"] == "start"
    ]


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    ((victim, time, rate),) = starts(tmp_path_factory.mktemp("sound"), [network(0, 0)[0]])
    assert (victim, rate) == (VICTIM, 60_000)
    return [(victim, time, pytest.approx(rate, rel=0.15))]


@pytest.mark.parametrize(
    "offsets",
    [(7200, 0), (7200, 3600), (600, 86_400), (-7200, 7200), (lambda ts: 7200 * (ts < 102), 1000)],
    ids=["slow", "two slow", "minutes and a day", "fast and slow", "corrected"],
)
def test_a_flood_through_wrong_clocks_is_found_as_through_right_ones(tmp_path, expected, offsets):
    assert starts(tmp_path, [network(*offsets)[0]]) == expected


def test_each_exporter_may_have_a_file_of_its_own(tmp_path, expected):
    flows, owners = network(7200, 3600)
    assert starts(tmp_path, [flows.take(owners == number) for number in (1, 2, 0)]) == expected


def test_sorting_mends_a_file_that_is_in_the_order_of_its_wrong_times(tmp_path, expected):
    flows, _ = network(7200, 3600)
    assert starts(tmp_path, [flows.take(np.argsort(flows.ts))], "--sort") == expected


def test_one_slow_clock_is_mended_where_no_exporter_is_named(tmp_path, expected):
    flows, _ = network(7200, 7200)
    assert starts(tmp_path, [replace(flows, exporter=0 * flows.exporter)]) == expected
