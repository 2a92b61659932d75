"""`inspect` on several files and on folders."""

import gzip
import json

import pytest

from ctd_worker.cli.files import read_flows
from ctd_worker.errors import UserError
from ctd_worker.flows.settings import InputSettings
from ctd_worker.metrics import Metrics
from tests.support.collectors import ZEEK
from tests.support.decoding import CLIENT, NOON, SERVER, encode, native


def table(*seconds):
    return "time,src,dst,pkts,vlan\n" + "".join(f"{NOON + at},{CLIENT},{SERVER},2,7\n" for at in seconds)


def test_files_and_folders_are_merged_by_time_and_each_thing_is_said_once(tmp_path, ctd_worker):
    folder = tmp_path / "logs"
    (folder / "later").mkdir(parents=True)
    (folder / "a.csv").write_text(table(1, 4))
    (folder / "later" / "b.gz").write_bytes(gzip.compress(table(0, 3).encode()))
    (folder / "README").write_text("These are flows.\n")
    (folder / ".a.csv.swp").write_text(table(9))
    (folder / "open_conn.log").write_bytes(encode(ZEEK))
    (tmp_path / "c.json").write_bytes(encode(native(ts=NOON + 2)))
    process = ctd_worker("inspect", folder, tmp_path / "c.json", folder / "a.csv")
    assert process.wait() == 0
    assert [json.loads(line)["ts"] - NOON for line in process.stdout.splitlines()] == [0, 1, 2, 3, 4]
    said = [
        "packets from 'pkts'",
        "nothing reads: 'vlan'",
        "README is passed over",
        "open_conn.log is passed",
    ]
    assert [process.log.count(text) for text in said] == [1] * 4


def test_zeeks_open_connections_are_passed_over_when_a_pattern_names_them(tmp_path):
    files = [tmp_path / "conn.log", tmp_path / "conn_long.log"]
    for file in files:
        file.write_bytes(encode(ZEEK))
    assert sum(map(len, read_flows(files, InputSettings(), Metrics(), need_time=True))) == 2


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (["good.csv", "notes.txt"], "notes.txt: no header"),
        (["good.csv", "missing.csv"], "cannot read .*missing.csv"),
        (["good.csv", "cut.gz"], "cut.gz: the gzip data is cut short"),
        (["good.csv", "empty"], "empty holds no file of flow records"),
        (["bare.csv", "bare.csv"], "no flow records in"),
    ],
)
def test_a_named_path_that_gives_nothing_is_an_error(tmp_path, names, cause):
    (tmp_path / "good.csv").write_text(table(1))
    (tmp_path / "bare.csv").write_text(table())
    (tmp_path / "notes.txt").write_text("These are flows.\n")
    (tmp_path / "cut.gz").write_bytes(gzip.compress(table(*range(99)).encode())[:-9])
    (tmp_path / "empty").mkdir()
    with pytest.raises(UserError, match=cause):
        list(read_flows([tmp_path / name for name in names], InputSettings(), Metrics(), need_time=True))
