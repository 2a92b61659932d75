"""Events as chat messages: numbers, parsed addresses, our own words, and customers' names made inert."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from ctd_worker.detect.events import Traffic
from ctd_worker.kafka.actions.records import Deed
from ctd_worker.logs import printable
from ctd_worker.report.wording import counted, duration, moment, quantity, unusual_ending, vector_name
from ctd_worker.respond.hooks.hook import Delivery
from ctd_worker.respond.networks import Prefix, name_of

MOST_NAMED = 10
"""Incidents that a summary names under each heading."""
_MOST_CUSTOMERS, _LONGEST_NAME = 5, 100
_REROUTED = {"blackhole": "Now blackholed", "divert": "Now diverted"}


def chat_text(delivery: Delivery) -> str:
    notice, event = delivery.notice, delivery.notice.event
    if isinstance(deed := notice.stands_for, Deed):
        return _rerouting_text(delivery, deed)
    attack = _attack(delivery)
    when = f"{moment(notice.dated)} UTC"
    if delivery.expired:
        return f"No news since {when}: {attack} is taken to be over. Check that the detector is running."
    if notice.ends:
        ending = unusual_ending(event)
        text = f"Ended at {when}: {attack}{f', {ending}' if ending else ''}."
        if summary := event.summary:
            text += f" It lasted {duration(summary.duration_seconds)}, and peaked at {_rates(summary.peak)}."
        return text
    if event.doubtful:
        return _doubt_text(delivery, when)
    safe = sum(each.safe for each in event.filters)
    return (
        f"{'Outgoing attack' if notice.remote else 'Attack'} at {when}: {attack},"
        f" with {_rates(event.traffic)} (usually {_rates(event.usual)})."
        f"{_sources(delivery)} Filters that are safe to apply: {safe} of {len(event.filters)}."
        + (" It began as unusual traffic, and is no longer in doubt." if delivery.confirms else "")
    )


def summary_text(deliveries: Sequence[Delivery]) -> str:
    """One message for many deliveries, which are in order for each victim. It names the heaviest attacks."""
    latest = {each.notice.incident: each for each in deliveries}
    if len(latest) == 1:
        return chat_text(deliveries[-1])
    incidents = [each for each in latest.values() if not each.notice.stands_for]
    still_open = [each for each in incidents if not each.closes]
    certain = [each for each in still_open if not each.notice.event.doubtful]
    headings = {
        "Under attack": [each for each in certain if not each.notice.remote],
        "Outgoing attacks": [each for each in certain if each.notice.remote],
        "Unusual traffic, which may be wanted": [each for each in still_open if each.notice.event.doubtful],
        "Ended": [each for each in incidents if each.closes and not each.expired],
        "No news, so taken to be over (check that the detector is running)": [
            each for each in incidents if each.expired
        ],
    }
    newest = max(each.notice.dated for each in deliveries)
    noun = "incident" if any(each.notice.event.doubtful for each in incidents) else "attack"
    topic = counted(len(incidents), noun) if incidents else "routes"
    lines = [f"Summary of {topic}, up to {moment(newest)} UTC."]
    for heading, group in headings.items():
        if group:
            group.sort(key=lambda each: -_traffic(each).packets_per_second)
            lines.append(f"{heading}: {len(group):,}")
            lines += (f"• {_attack(each)}, {_rates(_traffic(each))}" for each in group[:MOST_NAMED])
        if len(group) > MOST_NAMED:
            lines.append(f"• and {len(group) - MOST_NAMED:,} more, with fewer packets")
    return "\n".join([*lines, *_rerouting_lines(latest.values())])


def _rerouting_text(delivery: Delivery, deed: Deed) -> str:
    """The deed's own words are left out, because they are free text."""
    victim, when = _local(delivery), f"{moment(delivery.notice.time)} UTC"
    if delivery.closes:
        return (
            f"Lifted at {when}: the {'diversion' if deed.measure == 'divert' else 'blackhole'} of {victim}."
        )
    if deed.measure == "divert":
        return f"Diversion at {when}: traffic to {victim} is diverted to the scrubber."
    by_hand = " by an operator" if deed.command else ""
    return f"Blackhole at {when}: {victim} is blackholed{by_hand}, and so is off the network."


def _rerouting_lines(deliveries: Iterable[Delivery]) -> Iterator[str]:
    groups: defaultdict[str, list[str]] = defaultdict(list)
    for each in deliveries:
        if isinstance(deed := each.notice.stands_for, Deed):
            heading = "Blackhole or diversion lifted" if each.closes else _REROUTED[deed.measure or ""]
            groups[heading].append(_local(each))
    for heading, victims in groups.items():
        yield f"{heading}: {len(victims):,}"
        yield from (f"• {victim}" for victim in victims[:MOST_NAMED])
        if len(victims) > MOST_NAMED:
            yield f"• and {len(victims) - MOST_NAMED:,} more"


def _doubt_text(delivery: Delivery, when: str) -> str:
    """The doubt's reason is left out, because it is free text."""
    event, remote = delivery.notice.event, delivery.notice.remote
    rates = f"{_rates(event.traffic)} (usually {_rates(event.usual)})"
    flow = f"sends {rates}, towards {_address(remote)}" if remote else f"receives {rates}"
    text = f"Unusual traffic at {when}: {_local(delivery)} {flow}.{_sources(delivery)} It may be wanted."
    if event.recurs > 0:
        text += f" Like incidents in the last week: {event.recurs:,}. Repeats are told once a day at most."
    return text


def _attack(delivery: Delivery) -> str:
    event, remote = delivery.notice.event, delivery.notice.remote
    kind = "unusual traffic" if event.doubtful else vector_name(event.vector)
    return (
        f"{kind} from {_local(delivery)} to {_address(remote)}" if remote else f"{kind} on {_local(delivery)}"
    )


def _sources(delivery: Delivery) -> str:
    event = delivery.notice.event
    if delivery.notice.remote:
        return ""
    spoofed = ", which look spoofed" if event.spoofed and not event.doubtful else ""
    return f" Sources: {event.attacker_count:,}{spoofed}."


def _local(delivery: Delivery) -> str:
    """Our address, and whose it is."""
    names = delivery.notice.event.customers
    more = f" and {len(names) - _MOST_CUSTOMERS:,} more" if len(names) > _MOST_CUSTOMERS else ""
    owners = f" of {', '.join(map(_as_text, names[:_MOST_CUSTOMERS]))}{more}" if names else ""
    return _address(delivery.notice.local) + owners


def _address(prefix: Prefix) -> str:
    # Outside backticks, parts of an IPv6 address such as :100: are drawn as emoji.
    return f"`{name_of(prefix)}`"


def _as_text(name: str) -> str:
    """Backticks turn Markdown off. Slack still reads entities and angle brackets between them."""
    name = printable(name)
    name = (name if len(name) <= _LONGEST_NAME else name[:_LONGEST_NAME] + "…").replace("`", "'")
    name = re.sub(r"&(?=#?\w+;)", "&amp;", name).replace("<", "&lt;").replace(">", "&gt;")
    # A word joiner cannot be seen, and keeps a mention from calling anyone.
    return "`" + re.sub(r"(?<!\w)@", "@\N{WORD JOINER}", name) + "`"


def _traffic(delivery: Delivery) -> Traffic:
    """The peak of an attack that has ended, or else its latest rates."""
    event = delivery.notice.event
    return event.summary.peak if event.summary else event.traffic


def _rates(traffic: Traffic) -> str:
    packets = quantity(traffic.packets_per_second) + " packets/s"
    return (
        f"{quantity(traffic.bits_per_second, 'bit/s')} and {packets}" if traffic.bits_per_second else packets
    )
