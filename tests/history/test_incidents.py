import csv
import io
import time

import pytest

from ctd_worker.errors import UserError
from tests.support.sample_events import EPOCH, end_event, start_event, update_event

HOUR = 3600


@pytest.mark.parametrize("topics", [2], indirect=True)
def test_incidents_are_chosen_by_time_and_customer(topics):
    now = int(time.time())
    topics.publish(
        start_event("192.0.2.1", EPOCH, customers=["Acme"]),
        end_event("192.0.2.1", EPOCH, seconds=60, pps=5e5, customers=["Acme"]),
        start_event("192.0.2.0/24", EPOCH + HOUR, customers=["Acme", "Müller"]),
        end_event("192.0.2.0/24", EPOCH + HOUR, seconds=2 * HOUR, customers=["Acme", "Müller"]),
        start_event("192.0.2.3", now - 2 * HOUR, pps=9e6, customers=["Acme Ltd"]),
        *(update_event("192.0.2.3", now - 2 * HOUR, after=after) for after in range(10, 2 * HOUR - 60, 10)),
    )

    def victims(*flags):
        return [row["victim"] for row in topics.rows("incidents", *flags)]

    first, carpet, last = topics.rows("incidents")
    assert (first["state"], first["stopped"], first["peak_packets_per_second"]) == (
        "ended",
        "2023-11-14T22:14:20Z",
        5e5,
    )
    assert (carpet["customers"], last["state"], last["stopped"]) == (["Acme", "Müller"], "open", None)
    assert topics.rows("incidents", "--since", "10s") == [last]
    assert last["peak_packets_per_second"] == 9e6
    assert victims("--customer", "ACME") == ["192.0.2.1", "192.0.2.0/24"]
    assert victims("--since", EPOCH + 2 * HOUR, "--until", "2024-01-01") == ["192.0.2.0/24"]
    assert victims("--until", "2023-11-14T23:30", "--timezone", "Europe/Berlin") == ["192.0.2.1"]
    table = topics.run("incidents", "--timezone", "Europe/Berlin").stdout.splitlines()
    assert (
        " ".join(table[1].split())
        == f"2023-11-14 23:13:20 192.0.2.1 Acme DNS reflection 1 min 4 Gbit/s, 500k pkt/s {first['id']}"
    )


def test_no_cell_of_the_csv_is_a_formula(topics):
    names = ["=1+1", " @SUM(A1)", "-2", "+cmd|x", "a;=1+1", "\t=1", 'Müller, "Söhne"\n']
    topics.publish(*(end_event(began=EPOCH + n, customers=[name]) for n, name in enumerate(names)))
    written = topics.run("incidents", "--csv", "--timezone", "Asia/Kolkata").stdout_bytes
    assert written.startswith(b"\xef\xbb\xbf")
    rows = list(csv.DictReader(io.StringIO(written.decode("utf-8-sig"))))
    assert [row["customers"] for row in rows] == [
        *("'=1+1", "' @SUM(A1)", "'-2", "'+cmd|x", "a;'=1+1", r"\t=1"),
        r'Müller, "Söhne"\n',
    ]
    assert (rows[0]["began"], rows[0]["peak_bits_per_second"]) == ("2023-11-15 03:43:20+05:30", "100000000.0")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--since", "2026"], "--since: expected a time such as"),
        (["--until", "3 fortnights"], "--until: expected a time"),
        (["--since", "1d", "--until", "2d"], "must be before"),
        (["--timezone", "berlin"], "use a name like Europe/Berlin"),
        (["--csv", "--json"], "exclude each other"),
    ],
)
def test_a_wrong_flag_is_named(topics, flags, cause):
    with pytest.raises(UserError, match=cause):
        topics.run("incidents", *flags)


def test_an_end_that_the_operator_brought_about_is_not_told_as_the_attacks_end(topics, tmp_path):
    end = end_event(ended_by="ignore")
    topics.publish(end)
    assert topics.run("incidents").stdout.endswith("ended by a change of `ignore`, and may go on\n")
    assert topics.rows("incidents")[0]["end_reason"] == "ignore"
    topics.run("report", end.id, "--output", tmp_path / "page.html")
    assert "though the traffic may have gone on" in (tmp_path / "page.html").read_text()
