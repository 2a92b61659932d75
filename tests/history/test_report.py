import html
import re

import pytest
from msgspec.structs import replace

from ctd_worker.detect.events import Ingress, MixEntry, Resemblance, SourceAsn, SourcePrefix, Traffic, Vector
from ctd_worker.errors import UserError
from tests.support.actions import a_ban, a_deed, a_release
from tests.support.sample_events import EPOCH, a_filter, end_event, start_event, update_event

ACME = "Acme <script>&"
HOST, CARPET = "203.0.113.10", "203.0.113.0/24"
CUSTOMERS = f"203.0.113.0/25,{ACME}\n203.0.113.128/25,Globex\n2001:db8:1::/48,Globex\n"
DETAILS = {
    "usual": Traffic(7770, 6.66e6, 15),
    "mix": [MixEntry("TCP to port 8443", 5550, 4.44e6, 5550, 4.44e6)],
    "resembles": Resemblance("earlier", "203.0.113.200", 0.9),
    "attackers": ["203.0.113.201", "198.18.0.1"],
    "source_prefixes": [SourcePrefix("2001:db8:1::/48", 1, 0.5), SourcePrefix("198.18.0.0/24", 1, 0.5)],
    "source_asns": [SourceAsn(64500, 0.7)],
    "ingress": [Ingress("192.0.2.1", 7, 1.0, "edge1", "port of Globex")],
}


@pytest.fixture
def page_of(topics, tmp_path):
    (tmp_path / "customers.csv").write_text(CUSTOMERS)

    def write(event, *flags, with_file=True):
        """The page's markup, and its words."""
        file = ["--customers", tmp_path / "customers.csv"] * with_file
        topics.run("report", event.id, "--output", tmp_path / "page.html", *file, *flags)
        page = (tmp_path / "page.html").read_text()
        return page, " ".join(
            html.unescape(re.sub(r"<style>.*</style>|<[^>]*>", " ", page, flags=re.S)).split()
        )

    return write


def an_incident(topics, victim, **fields):
    fields = DETAILS | fields
    start = start_event(victim, pps=107_770, filters=[a_filter(protocol=17, source_ports=(53, 53))], **fields)
    fields["vector"] = Vector("syn_flood", 6)
    topics.publish(
        start,
        start_event("203.0.113.200", customers=["Globex"]),
        update_event(victim, after=60, pps=207_770, dropped_share=0.9, **fields),
        end_event(victim, seconds=100, pps=307_770, dropped_share=0.9, **fields),
        timestamp_ms=(EPOCH + 250) * 1000,
    )
    return start


def test_the_page_tells_the_customer_what_it_was_and_what_was_done_and_nothing_of_others(topics, page_of):
    start = an_incident(topics, HOST, customers=[ACME])
    ban = a_ban(HOST, at=EPOCH + 70, until=EPOCH + 90, why="does not pay")
    shared = {"measure": "divert", "route": f"divert {CARPET}", "cause": "policy gold, with 203.0.113.200"}
    topics.record(
        a_deed(at=EPOCH + 6, incident=start.id, route=f"discard UDP from 203.0.113.201 to {HOST}"),
        a_deed(at=EPOCH + 7, incident=start.id, **shared),
        a_deed(at=EPOCH + 7, victim="203.0.113.200", incident="other", **shared),
        a_deed("refusal", at=EPOCH + 8, incident=start.id, measure=None, cause="policy gold"),
        ban,
        a_deed(at=EPOCH + 71, incident=None, command=ban.id, measure="blackhole", route=f"blackhole {HOST}"),
        a_deed("withdraw", at=EPOCH + 900, incident=start.id),
        a_release("203.0.113.200", at=EPOCH + 20, until=EPOCH + 99),
        a_release(HOST, at=EPOCH + 9000, until=EPOCH + 9999),
    )
    page, words = page_of(start, "--timezone", "Asia/Kathmandu")

    for told in (f"For {ACME}", "Peak 2.46 Gbit/s and 308k packets/s", "usually 6.66M", "TCP to port 8443"):
        assert told in words
    for told in ("UDP from port 53", "AS64500 (70%)", "198.18.0.0/24", "Heaviest 198.18.0.1 ", " 03:59:00 "):
        assert told in words
    chronicle = words.partition("What was done, and when")[2].split(" 2023-11-15 ")[1:]
    assert [line.replace(" +0545", "") for line in chronicle] == [
        "03:58:20 The traffic began.",
        "03:58:25 Detected as an attack: DNS reflection.",
        f"03:58:26 Filter placed: discard UDP from another address to {HOST}.",
        f"03:58:27 Diverted for cleaning: divert {CARPET}.",
        "03:59:20 It changed to: SYN flood.",
        "03:59:20 Our routers reported dropping 90% of it.",
        f"03:59:30 An engineer ordered measures by hand for {HOST}.",
        f"03:59:31 Blackholed, which cuts the address off to protect the network: blackhole {HOST}.",
        "04:00:00 It was last seen.",
        "04:02:30 The incident was closed.",
        f"04:13:20 Filter removed: discard UDP from port 123 to {HOST}.",
    ]
    for secret in ("<script", "Globex", "203.0.113.20", "2001:db8", "alice", "not pay", "gold", "edge1"):
        assert secret not in page


def test_a_shared_carpet_shows_the_attack_alone_and_only_the_readers_part(topics, page_of):
    start = an_incident(topics, CARPET, customers=[ACME, "Globex"])
    topics.record(
        *(
            a_deed(victim=CARPET, at=EPOCH + 6, incident=start.id, route=f"discard UDP to {part}")
            for part in (CARPET, "203.0.113.0/25", "203.0.113.128/25")
        ),
        a_release("203.0.113.200", at=EPOCH + 20, until=EPOCH + 99),
    )
    nobodys, acmes = page_of(start, with_file=False)[1], page_of(start, "--customer", ACME.upper())[1]
    for words in (nobodys, acmes):
        assert "300k packets/s" in words
        assert f"discard UDP to {CARPET}" in words
        for secret in ("Globex", "113.128", "113.200", "7.77k", "6.66", "8443", "308k", "engineer"):
            assert secret not in words
    assert "Acme" not in nobodys
    assert (f"For {ACME}" in acmes, "203.0.113.0/25" in acmes, "203.0.113.0/25" in nobodys) == (
        True,
        True,
        False,
    )
    with pytest.raises(UserError, match="not one of 'Initech'"):
        page_of(start, "--customer", "Initech")


@pytest.mark.parametrize(
    ("victim", "customers", "is_own"),
    [("203.0.113.0/25", [ACME], True), (CARPET, [], False), ("2001:db8::/47", ["Globex"], False)],
)
def test_a_carpets_usual_traffic_is_shown_only_if_all_of_it_is_the_readers(
    topics, page_of, victim, customers, is_own
):
    assert ("8443" in page_of(an_incident(topics, victim, customers=customers))[1]) == is_own


def test_an_outgoing_attack_that_is_still_open_and_has_lost_its_start(topics, page_of):
    update = update_event("0.0.0.0/0", after=600, direction="outgoing", attackers=[HOST], customers=[ACME])
    topics.publish(update)
    topics.record(a_deed(incident=update.id, route=f"discard TCP from {HOST}/32 to 0.0.0.0/0"))
    _, words = page_of(update)
    for told in (f"Attack from {HOST}", "Not closed yet", "at least 10 min", f"from {HOST}/32 to 0.0.0.0/0"):
        assert told in words
    assert "Detected" not in words


def test_an_unknown_id_and_an_unwritable_file_are_named(topics, page_of, tmp_path):
    topics.publish(start_event())
    with pytest.raises(UserError, match="holds no incident 'other'"):
        page_of(replace(start_event(), id="other"))
    assert not (tmp_path / "page.html").exists()
    with pytest.raises(UserError, match="cannot write the report"):
        topics.run("report", start_event().id, "--output", tmp_path)
