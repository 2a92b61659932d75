from msgspec.structs import replace
from rich.console import Console

from ctd_worker.cli.display import MAX_TABLE_ROWS, EventPrinter, make_console, print_summary, print_table
from ctd_worker.detect.events import Excess, Resemblance, Traffic, Vector
from ctd_worker.report.incidents import ReportedIncident, tabulate
from tests.support.sample_events import EPOCH, a_filter, end_event, start_event, update_event

ANSWERS = a_filter(protocol=17, source_ports=(53, 53), attack_share=0.67, usual_share=0.004)
SYNS = a_filter(
    protocol=6, tcp_flags_set=2, tcp_flags_clear=16, attack_share=0.33, usual_share=0.05, safe=False
)


def shown(capsys, *events):
    """What is printed for the last of these events."""
    printer = EventPrinter(make_console())
    for event in events:
        capsys.readouterr()
        printer.show(event)
    return capsys.readouterr().out


def test_a_start_gives_what_it_takes_to_act(capsys):
    text = shown(capsys, start_event(resembles=Resemblance("x", "203.0.113.9", 0.8)))
    assert text.splitlines() == [
        "2023-11-14 22:13:25  START  203.0.113.10  DNS reflection, 12.5k pkt/s, 100 Mbit/s, 10 attackers",
        "    usually   80 pkt/s from 15 sources a step",
        "    filter    dst host 203.0.113.10 and udp and src port 53",
        "    attackers 198.18.0.1, 198.18.0.2, 198.18.0.3 and 7 more",
        "    resembles the attack on 203.0.113.9, in which 80% of these attackers took part",
    ]


def test_filters_come_with_their_shares_their_safety_and_the_excess(capsys):
    excess = Excess("UDP from port 53", "bits_per_second", 8.77e8, 1e8)
    assert shown(capsys, start_event(filters=[ANSWERS, SYNS], excess=excess)).splitlines()[1:-1] == [
        "    excess    UDP from port 53: 877 Mbit/s, over the limit of 100 Mbit/s",
        "    usually   80 pkt/s from 15 sources a step",
        "    filter    UDP from port 53: safe to drop (67% of the attack, 0.4% of usual traffic)",
        "              dst host 203.0.113.10 and udp and src port 53",
        "    filter    TCP with SYN without ACK: NOT safe to drop (33% of the attack, 5% of usual traffic)",
        "              dst host 203.0.113.10 and tcp and tcp[13] & 0x12 == 0x02",
    ]


def test_an_update_is_one_line_unless_it_changes_what_to_do(capsys):
    start = start_event(filters=[ANSWERS, SYNS])
    same = update_event(filters=[SYNS, replace(ANSWERS, attack_share=0.5)], pps=90_000.0)
    assert len(shown(capsys, start, same).splitlines()) == 1

    for filters in ([ANSWERS], [replace(ANSWERS, safe=False), SYNS], [ANSWERS, SYNS, a_filter(protocol=47)]):
        changed = update_event(filters=filters)
        text = shown(capsys, start, same, changed)
        assert "changed   the filters" in text
        assert text.count("safe to drop") == len(filters)
        assert len(shown(capsys, start, changed, changed).splitlines()) == 1

    text = shown(capsys, start, update_event(filters=start.filters, vector=Vector("unknown", 47)))
    assert "GRE flood" in text
    assert "changed   the vector, from DNS reflection" in text


def test_a_doubt_and_each_filter_come_with_their_reasons(capsys):
    unsure = replace(ANSWERS, safe=False, safe_if_attack=True, reason="it may be a transfer")
    start = start_event(filters=[unsure], doubtful=True, doubt="3 steady senders", recurs=2)
    lines = shown(capsys, start).splitlines()
    assert "DNS reflection, doubtful, 12.5k pkt/s" in lines[0]
    assert lines[1] == "    doubt     3 steady senders (2 like incidents in the last week)"
    assert "UDP from port 53: NOT safe to drop unless this is an attack (67%" in lines[3]
    assert lines[5] == "              it may be a transfer"

    reworded = update_event(filters=[replace(unsure, reason="other words")], doubtful=True, doubt="4 senders")
    assert len(shown(capsys, start, reworded).splitlines()) == 1
    assert "changed   it is no longer in doubt\n" in shown(capsys, start, update_event(filters=[unsure]))
    assert "no longer in doubt; the filters" in shown(capsys, start, update_event(filters=[ANSWERS]))


def test_the_summary_gives_the_reason_of_each_doubt_that_remains(capsys):
    doubt = {"doubtful": True, "doubt": "[bold]3 senders\x1b"}
    print_summary([start_event(**doubt), start_event("192.0.2.1", **doubt), end_event("192.0.2.1")], {}, 1)
    lines = [" ".join(line.split()) for line in capsys.readouterr().err.splitlines()]
    assert ["(doubtful)" in line for line in lines[-5:-3]] == [True, False]
    assert lines[-2:] == ["Doubtful:", r"2023-11-14 22:13:20 203.0.113.10 [bold]3 senders\x1b"]


def test_an_incident_that_is_joined_midway_shows_its_filters(capsys):
    text = shown(capsys, start_event("192.0.2.1"), update_event(filters=[ANSWERS]))
    assert "safe to drop" in text
    assert "changed" not in text


def test_spoofed_addresses_are_not_offered_for_blocking(capsys):
    text = shown(capsys, start_event(spoofed=True))
    assert "spoofed" in text
    assert "198.18.0.1" not in text


def test_an_end_is_one_line_with_its_reason(capsys):
    [line] = shown(capsys, end_event(reason="growth")).splitlines()
    assert "lasted 1 min 5 s, peak 12.5k pkt/s" in line
    assert "legitimate growth" in line


def test_text_in_an_event_stays_text(capsys):
    odd = "[bold]:smile:[/x]\x1b[2J\n"
    text = shown(
        capsys,
        start_event(
            odd,
            time=odd,
            attackers=[odd],
            filters=[a_filter(sources=[odd], reason=odd)],
            doubtful=True,
            doubt=odd,
            excess=Excess(odd, "sources", 2, 1),
        ),
    )
    assert "\x1b" not in text
    assert len(text.splitlines()) == 8
    assert text.count(r"[bold]:smile:[/x]\x1b[2J\n") == 7


def test_the_summary_has_a_row_for_each_incident(capsys):
    events = [start_event(), start_event("2001:db8::1", EPOCH + 30), end_event(pps=50_000.0)]
    print_summary(events, {"accepted": 1200, "late": 0, "non_flow": 3}, 2.5)
    out, err = capsys.readouterr()
    lines = [" ".join(line.split()) for line in err.splitlines()]
    assert not out
    assert lines[:2] == ["Read 1,203 records in 2.5 s: 1,200 accepted, 3 non-flow.", "2 incidents:"]
    assert lines[-2:] == [
        "2023-11-14 22:13:20 203.0.113.10 DNS reflection 1 min 5 s 50k 400M 10",
        "2023-11-14 22:13:50 2001:db8::1 DNS reflection still open 12.5k 100M 10",
    ]


def test_the_summary_gives_an_open_incident_its_peak(capsys):
    print_summary([start_event()], {}, 1, {start_event().id: Traffic(70_000, 5e8, 0)})
    assert "still open 70k 500M" in " ".join(capsys.readouterr().err.split())


def test_a_long_summary_keeps_the_largest_incidents(capsys):
    print_summary([start_event(f"203.0.113.{n}", pps=float(n)) for n in range(100, 200)], {}, 1)
    text = capsys.readouterr().err
    assert "100 incidents" in text
    assert text.count("203.0.113.") == MAX_TABLE_ROWS
    assert "203.0.113.199" in text


def test_a_quiet_summary_says_so(capsys):
    print_summary([], {"accepted": 1}, 0.1)
    assert capsys.readouterr().err == "Read 1 record in 0.1 s: 1 accepted.\nNo incidents.\n"


def test_a_narrow_terminal_does_not_break_an_address(capsys):
    victim = "2001:db8:1234:5678::abcd"
    print_table(Console(width=80), *tabulate([ReportedIncident.opened_by(end_event(victim))]))
    assert victim in capsys.readouterr().out


def test_an_event_names_its_customers_as_text_and_says_if_it_is_outgoing(capsys):
    printer, names = EventPrinter(make_console()), ["[red]A\x1b[2J", "B", "C", "D"]
    printer.show(start_event("203.0.113.0/24", customers=names))
    printer.show(
        start_event("198.18.0.0/15", direction="outgoing", attackers=["203.0.113.7"], customers=["B"])
    )
    shown = capsys.readouterr().out
    assert r"203.0.113.0/24 ([red]A\x1b[2J, B, C and 1 more)  DNS reflection, 12.5k" in shown
    assert "203.0.113.7 -> 198.18.0.0/15 (B)  DNS reflection, outgoing, 12.5k" in shown
