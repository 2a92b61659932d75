"""An event as a chat message. It is made of numbers, a parsed address and our own words, and so is inert."""

from ctd_worker.detect.events import Traffic
from ctd_worker.report.wording import duration, moment, quantity, unusual_ending, vector_name
from ctd_worker.respond.hooks.hook import Delivery
from ctd_worker.respond.networks import name_of


def chat_text(delivery: Delivery) -> str:
    notice, event = delivery.notice, delivery.notice.event
    # Outside backticks, parts of an IPv6 address such as :100: are drawn as emoji.
    attack = f"{vector_name(event.vector)} on `{name_of(notice.victim)}`"
    when = f"{moment(notice.dated)} UTC"
    if delivery.expired:
        return f"No news since {when}: {attack} is taken to be over. Check that the detector is running."
    if notice.ends:
        ending = unusual_ending(event)
        text = f"Ended at {when}: {attack}{f', {ending}' if ending else ''}."
        if summary := event.summary:
            text += f" It lasted {duration(summary.duration_seconds)}, and peaked at {_rates(summary.peak)}."
        return text
    sources = f"{event.attacker_count:,}{', which look spoofed' if event.spoofed else ''}"
    safe = sum(each.safe for each in event.filters)
    return (
        f"Attack at {when}: {attack}, with {_rates(event.traffic)} (usually {_rates(event.usual)})."
        f" Sources: {sources}. Filters that are safe to apply: {safe} of {len(event.filters)}."
    )


def _rates(traffic: Traffic) -> str:
    packets = quantity(traffic.packets_per_second) + " packets/s"
    return (
        f"{quantity(traffic.bits_per_second, 'bit/s')} and {packets}" if traffic.bits_per_second else packets
    )
