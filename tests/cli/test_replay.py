import gzip
import json
import os
import pty
import random
import subprocess
from contextlib import suppress

import pytest

from ctd_worker.demo.scenario import Scenario
from tests.support.processes import CTD_WORKER
from tests.support.rig import events_of, expected_events, replay, traffic

HEADER = b"ts,src,dst,packets\n"


def test_a_gzipped_file_gives_the_injected_attacks_and_a_summary(tmp_path, ctd_worker):
    path = tmp_path / "flows.json.gz"
    path.write_bytes(gzip.compress(b"\n".join(traffic()), 1))
    process = ctd_worker("replay", path)
    assert process.wait() == 0
    events = [json.loads(line) for line in process.stdout.splitlines()]
    assert events == expected_events()
    victims = [event["victim"] for event in events if event["event"] == "start"]
    assert victims == [attack.target for attack in Scenario().attacks]
    assert all(victim in process.log for victim in victims)


def test_the_summary_gives_an_open_incident_its_latest_attackers():
    def second(ts):
        bots = 0 if ts < 120 else 100 if ts < 135 else 250
        sources = ["198.51.100.7", *(f"198.18.0.{host + 1}" for host in range(bots))]
        return [f"{1_700_000_000 + ts},{src},192.0.2.10,1000,468000,17,123,40000" for src in sources]

    lines = [line for ts in range(240) for line in second(ts)]
    result = replay("\n".join(["ts,src,dst,packets,bytes,proto,sport,dport", *lines]).encode())
    start, *_, last = map(json.loads, result.stdout.splitlines())
    assert last["event"] == "update"
    assert start["attacker_count"] < last["attacker_count"]
    (row,) = [line for line in result.stderr.decode().splitlines() if "192.0.2.10" in line]
    assert row.split()[-1] == str(last["attacker_count"])


def test_several_files_are_merged_by_time(tmp_path, ctd_worker):
    routers = [tmp_path / "east.json", tmp_path / "west.json"]
    for number, path in enumerate(routers):
        path.write_bytes(b"\n".join(traffic()[number::2]))
    process = ctd_worker("replay", *routers, "--report", tmp_path / "report.html")
    assert process.wait() == 0
    assert [json.loads(line) for line in process.stdout.splitlines()] == expected_events()
    assert "<h1>east.json and 1 more</h1>" in (tmp_path / "report.html").read_text()


def test_floods_do_not_pass_as_answered_where_the_exporter_mirrors_its_counters():
    def mirrored(line):
        record = json.loads(line)
        names = {"src": "src4_addr", "dst": "dst4_addr", "ts": "last", "packets": "in_packets"}
        names |= {"bytes": "in_bytes", "sport": "src_port", "dport": "dst_port"}
        names |= {"scaled_by": "sampled"}
        nfdump = {names.get(key, key): value for key, value in record.items()}
        return json.dumps(nfdump | {"out_packets": record["packets"], "out_bytes": record["bytes"]})

    events = events_of("\n".join(map(mirrored, traffic())).encode())
    victims = [event["victim"] for event in events if event["event"] == "start"]
    assert victims == [attack.target for attack in Scenario().attacks]


def test_an_unsorted_file_is_not_thinned_in_silence_and_can_be_sorted():
    shuffled = b"\n".join(random.Random(0).sample(traffic(), len(traffic())))
    assert b"run again with --sort" in replay(shuffled).stderr
    assert events_of(shuffled, "--sort") == expected_events()


def test_rejected_rows_are_reported_with_their_line_numbers():
    rows = b"1700000000,192.0.2.1,192.0.2.2,1\n1700000000,\x1b[2Jbad,192.0.2.2,1\n"
    rows += b"1700000001,192.0.2.1,192.0.2.2,-4\n"
    result = replay(HEADER + rows)
    assert result.returncode == 0
    assert b"standard input line 3: " in result.stderr
    assert b"standard input line 4: " in result.stderr
    assert b"\x1b" not in result.stderr


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (HEADER + b"1700000000,a,b,1\n", b"could be read"),
        (b'{"src": "192.0.2.1", "dst": "192.0.2.2"}', b"has no time"),
        (b"", b"standard input"),
    ],
)
def test_a_file_with_nothing_readable_fails(content, said):
    result = replay(content)
    assert result.returncode == 1
    assert said in result.stderr.splitlines()[-1]


def test_a_missing_file_gives_one_line_and_json_on_request(ctd_worker):
    process = ctd_worker("replay", "missing.csv", "--log-format", "json")
    assert process.wait() == 1
    line = json.loads(process.log)
    assert (line["level"], line["message"]) == ("error", "cannot read missing.csv: No such file or directory")


def test_records_stamped_by_the_minute_bring_advice_on_the_step():
    rows = b"".join(b"%d,192.0.2.1,192.0.2.2,1\n" % (1_700_000_040 + 60 * minute) for minute in range(10))
    assert b"set --step 60s" in replay(HEADER + rows).stderr
    assert b"set --step" not in replay(HEADER + rows, "--step", "60s").stderr


def test_a_terminal_shows_progress_and_events_still_go_to_standard_output(tmp_path):
    path = tmp_path / "flows.json"
    path.write_bytes(b"\n".join(traffic()))
    screen, terminal = pty.openpty()
    with (tmp_path / "events").open("wb") as events:
        command = [CTD_WORKER, "replay", path]
        process = subprocess.Popen(command, stdout=events, stderr=terminal, env={"TERM": "xterm"})
    os.close(terminal)
    shown = b""
    # Linux ends a terminal's output with an error.
    with suppress(OSError), os.fdopen(screen, "rb", 0) as lines:
        while chunk := lines.read(4096):
            shown += chunk
    assert process.wait() == 0
    assert b"Reading" in shown
    assert [json.loads(line) for line in (tmp_path / "events").read_text().splitlines()] == expected_events()


def test_an_explanation_goes_to_standard_error_and_changes_no_event():
    victim = next(event["victim"] for event in expected_events() if "/" not in event["victim"])
    result = replay(b"\n".join(traffic()), "--explain", victim)
    assert [json.loads(line) for line in result.stdout.splitlines()] == expected_events()
    assert b" fired: " in result.stderr
    assert f"What {victim} received rose in ".encode() in result.stderr
