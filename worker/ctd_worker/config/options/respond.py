"""The settings that `respond` takes."""

import re
from dataclasses import replace
from ipaddress import IPv4Address, IPv6Address, ip_address
from urllib.parse import urlsplit

from ctd_worker.config import values
from ctd_worker.config.options.declaration import (
    DURATION,
    NETWORKS,
    PERIOD,
    SWITCH,
    Group,
    Kind,
    Option,
    choice,
)
from ctd_worker.config.options.detection import CUSTOMERS, DETECTION, ROUTERS_LACK
from ctd_worker.config.options.kafka import BROKERS, KAFKA
from ctd_worker.config.options.monitoring import LOG, METRICS
from ctd_worker.config.respond import FORBIDDEN, RespondSettings, Threshold

METRICS_PORT = 9465
"""One above the worker's, so that both run on one host."""
BLACKHOLE_COMMUNITY = "65535:666"
"""BLACKHOLE, of RFC 7999."""


def _urls(value: object) -> tuple[str, ...]:
    """A comma separates two URLs only in front of a scheme, as a URL may hold commas of its own."""
    entries = value if isinstance(value, list | tuple) else [value]
    urls = tuple(url for entry in entries for url in re.split(r"\s*,\s*(?=https?://)", values.text(entry)))
    if not all(map(_is_url, urls)):
        raise ValueError("expected an http:// or https:// URL, in ASCII and without spaces")
    return urls


def _is_url(text: str) -> bool:
    try:
        parts = urlsplit(text)
        return bool(re.fullmatch(r"https?://[!-~]+", text) and parts.hostname and parts.port != 0)
    except ValueError:
        return False


def _is_never(value: object) -> bool:
    return [word.lower() for word in values.texts(value)] == ["never"]


def _bit_rate(value: object) -> float | None:
    if isinstance(value, str) and _is_never(value):
        return None
    unit, rate = values.rate(value)
    # Flowspec counts whole bytes a second, and a limit of none is a discard.
    if unit != "bps" or rate < 8:
        raise ValueError("expected a rate in bits, such as 10Mbps")
    return rate


def _threshold(value: object) -> Threshold:
    try:
        return () if _is_never(value) else tuple(map(values.rate, values.texts(value)))
    except ValueError:
        raise ValueError("expected a rate such as 200kpps or 2Gbps, or never") from None


def _threshold_or_veto(value: object) -> Threshold:
    return _threshold(value) or FORBIDDEN


def _communities(value: object) -> tuple[str, ...]:
    for community in values.texts(value):
        halves = re.fullmatch(r"([0-9]{1,5}):([0-9]{1,5})", community)
        if not halves or max(map(int, halves.groups())) > 65535:
            raise ValueError(f"expected two numbers up to 65535, such as {BLACKHOLE_COMMUNITY}")
    return values.texts(value)


def _next_hops(value: object) -> tuple[IPv4Address | IPv6Address, ...]:
    problem = ValueError("expected one IPv4 address, one IPv6 address, or one of each")
    try:
        hops = tuple(map(ip_address, values.texts(value)))
    except ValueError:
        raise problem from None
    if len({hop.version for hop in hops}) < len(hops) or any("%" in str(hop) for hop in hops):
        raise problem
    return hops


_URLS = Kind(_urls, "URL", repeats=True, secret=True)
_THRESHOLD = Kind(_threshold, "RATE", repeats=True)
_COMMUNITIES = Kind(_communities, "N:N", repeats=True)
_NEXT_HOPS = Kind(_next_hops, "ADDRESS", repeats=True)

_ACTIONS = Group(
    "Actions",
    RespondSettings,
    (
        Option("webhook", _URLS, "Post each event here, as JSON.", field="webhooks"),
        Option(
            "chat_webhook",
            _URLS,
            "Post a message for Slack or Mattermost when an attack starts and ends.",
            field="chat_webhooks",
        ),
        Option(
            "exec",
            Kind(values.text, "PROGRAM"),
            "Run this with FastNetMon's arguments when an attack starts and ends.",
            field="program",
        ),
        Option("exec_above", _THRESHOLD, "Run the program only for an incident above this rate.", "any"),
        Option(
            "exec_certain_only", SWITCH, "Run the program for a doubtful incident only once it is certain."
        ),
        Option("hook_timeout", PERIOD, "Time limit of one post, or of one run of the program."),
        Option("exabgp", SWITCH, "Run as a process of ExaBGP, and announce BGP rules."),
    ),
)
_SAFETY = Group(
    "Safety",
    RespondSettings,
    (
        Option("protect", NETWORKS, "Block only inside these networks. --exabgp needs it."),
        Option("ignore", NETWORKS, "Never block or report these destinations."),
        Option("max_age", DURATION, "An incident with no event for this long is over; 0: no limit."),
        Option("certain_only", SWITCH, "Give a doubtful incident no rule and no ban until it is certain."),
        Option("dry_run", SWITCH, "Print what would be done. Do none of it, and save no position."),
    ),
)
_BGP = Group(
    "BGP",
    RespondSettings,
    (
        Option("hold", DURATION, "Least time that a rule stays. It doubles when an attack returns."),
        Option("max_rules", Kind(values.whole(1), "N"), "Most rules announced at one time."),
        Option("widest_ipv4", Kind(values.whole(0, 32), "LENGTH"), "A wider IPv4 victim gets no rule."),
        Option("widest_ipv6", Kind(values.whole(0, 128), "LENGTH"), "A wider IPv6 victim gets no rule."),
        Option("flowspec", SWITCH, "Announce flowspec rules. Turn it off if your routers take none."),
        Option("filter_outgoing", SWITCH, "Announce flowspec rules against attacks by your own hosts too."),
        ROUTERS_LACK,
        Option("rate_limit", Kind(_bit_rate, "RATE"), "Limit filters that are not safe to this bit rate."),
        Option(
            "doubtful_filters",
            choice("skip", "limit", "discard"),
            "What to do with a filter that is safe only if the traffic is an attack.",
        ),
        Option(
            "blackhole_above",
            _THRESHOLD,
            "Blackhole a single host above this rate, such as 20Gbps or 5Mpps.",
            "never",
        ),
        Option(
            "blackhole_community",
            _COMMUNITIES,
            "Community of a blackhole route.",
            BLACKHOLE_COMMUNITY,
            field="blackhole_communities",
        ),
        Option(
            "blackhole_next_hop",
            _NEXT_HOPS,
            "Next hop of a blackhole route, one for each IP version.",
            field="blackhole_next_hops",
        ),
        Option("divert_above", _THRESHOLD, "Divert the victim's /24 or /48 above this rate.", "never"),
        Option("divert_community", _COMMUNITIES, "Community of a diversion.", field="divert_communities"),
        Option(
            "divert_next_hop",
            _NEXT_HOPS,
            "Next hop of a diversion, one for each IP version.",
            field="divert_next_hops",
        ),
    ),
)
_PORT, _HOST = METRICS.options
_METRICS_PORT = Group(METRICS.title, RespondSettings, (replace(_PORT, unset=str(METRICS_PORT)),))

RESPOND_ONLY = (_ACTIONS, _SAFETY, _BGP, _METRICS_PORT)
"""The groups that fill RespondSettings."""
RESPOND = (
    KAFKA.reworded(
        bootstrap_servers=BROKERS.help,
        output_topic="The detections topic.",
        group="Positions are saved in consumer groups named GROUP-respond-*.",
        from_beginning="With no saved position, serve the oldest event first, not the next new one.",
        until_end="Act on the events that are in the topic, then exit. --hold does not apply.",
    ),
    DETECTION.reworded(customers=CUSTOMERS.help),
    *RESPOND_ONLY,
    replace(METRICS, options=(_HOST,)),
    LOG,
)
"""All the groups that the command shows."""
OVERRULE = (
    KAFKA.reworded(
        bootstrap_servers=BROKERS.help,
        output_topic="The detections topic. Commands go to OUTPUT-actions.",
        group="Kafka is read under names that begin with GROUP-respond.",
    ),
    _SAFETY.reworded(
        protect="Refuse a victim outside these networks.",
        ignore="Never ban these addresses.",
        max_age="An incident with no event for this long is not open; 0: no limit.",
    ),
)
"""What `release` and `ban` show."""

_BY_KEY = {option.key: option for group in RESPOND_ONLY for option in group.options}
RESPOND_KEYS = (
    *(_BY_KEY[key] for key in ("certain_only", "exec_certain_only")),
    *(_BY_KEY[key] for key in ("flowspec", "filter_outgoing", "rate_limit", "doubtful_filters")),
    *(
        replace(_BY_KEY[key], kind=replace(_THRESHOLD, parse=_threshold_or_veto))
        for key in ("exec_above", "blackhole_above", "divert_above")
    ),
    *(_BY_KEY[key] for key in ("blackhole_community", "blackhole_next_hop")),
    *(_BY_KEY[key] for key in ("divert_community", "divert_next_hop")),
)
"""The keys of a `[policy.NAME]` table. Each replaces a field of the general RespondSettings."""
