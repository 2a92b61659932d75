"""Events as chat messages. They are made of numbers, parsed addresses and our own words, and so are inert."""

from collections.abc import Sequence

from ctd_worker.detect.events import Traffic
from ctd_worker.report.wording import counted, duration, moment, quantity, unusual_ending, vector_name
from ctd_worker.respond.hooks.hook import Delivery
from ctd_worker.respond.networks import name_of

MOST_NAMED = 10
"""Incidents that a summary names under each heading."""


def chat_text(delivery: Delivery) -> str:
    notice, event = delivery.notice, delivery.notice.event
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
    sources = f"{event.attacker_count:,}{', which look spoofed' if event.spoofed else ''}"
    safe = sum(each.safe for each in event.filters)
    return (
        f"Attack at {when}: {attack}, with {_rates(event.traffic)} (usually {_rates(event.usual)})."
        f" Sources: {sources}. Filters that are safe to apply: {safe} of {len(event.filters)}."
        + (" It began as unusual traffic, and is no longer in doubt." if delivery.confirms else "")
    )


def summary_text(deliveries: Sequence[Delivery]) -> str:
    """One message for many deliveries, which are in order for each victim. It names the heaviest attacks."""
    latest = {each.notice.incident: each for each in deliveries}
    if len(latest) == 1:
        return chat_text(deliveries[-1])
    still_open = [each for each in latest.values() if not each.closes]
    headings = {
        "Under attack": [each for each in still_open if not each.notice.event.doubtful],
        "Unusual traffic, which may be wanted": [each for each in still_open if each.notice.event.doubtful],
        "Ended": [each for each in latest.values() if each.closes and not each.expired],
        "No news, so taken to be over (check that the detector is running)": [
            each for each in latest.values() if each.expired
        ],
    }
    newest = max(each.notice.dated for each in deliveries)
    noun = "incident" if any(each.notice.event.doubtful for each in latest.values()) else "attack"
    lines = [f"Summary of {counted(len(latest), noun)}, up to {moment(newest)} UTC."]
    for heading, group in headings.items():
        if group:
            group.sort(key=lambda each: -_traffic(each).packets_per_second)
            lines.append(f"{heading}: {len(group):,}")
            lines += (f"• {_attack(each)}, {_rates(_traffic(each))}" for each in group[:MOST_NAMED])
        if len(group) > MOST_NAMED:
            lines.append(f"• and {len(group) - MOST_NAMED:,} more, with fewer packets")
    return "\n".join(lines)


def _doubt_text(delivery: Delivery, when: str) -> str:
    """The doubt's reason is left out, because it is free text."""
    event = delivery.notice.event
    text = (
        f"Unusual traffic at {when}: {_victim(delivery)} receives {_rates(event.traffic)}"
        f" (usually {_rates(event.usual)}). Sources: {event.attacker_count:,}. It may be wanted."
    )
    if event.recurs > 0:
        text += f" Like incidents in the last week: {event.recurs:,}. Repeats are told once a day at most."
    return text


def _attack(delivery: Delivery) -> str:
    event = delivery.notice.event
    return f"{'unusual traffic' if event.doubtful else vector_name(event.vector)} on {_victim(delivery)}"


def _victim(delivery: Delivery) -> str:
    # Outside backticks, parts of an IPv6 address such as :100: are drawn as emoji.
    return f"`{name_of(delivery.notice.victim)}`"


def _traffic(delivery: Delivery) -> Traffic:
    """The peak of an attack that has ended, or else its latest rates."""
    event = delivery.notice.event
    return event.summary.peak if event.summary else event.traffic


def _rates(traffic: Traffic) -> str:
    packets = quantity(traffic.packets_per_second) + " packets/s"
    return (
        f"{quantity(traffic.bits_per_second, 'bit/s')} and {packets}" if traffic.bits_per_second else packets
    )
