"""Whether an incident is surely an attack. It is `doubtful` until it shows one of the `SIGNS`."""

from collections.abc import Callable
from dataclasses import dataclass

from ctd_worker.detect.arrays import Mask, group_totals, is_in, unique
from ctd_worker.detect.measure.streams import Streams
from ctd_worker.steps import kinds as k

TELLING_SHARE = 0.3
"""A sign counts if this share of the attack's packets shows it."""
FEWEST_REFLECTORS = 3
"""Fewer senders may use a service's port by arrangement, as two routers that exchange logs do."""
HUNDREDS = 150
"""So many strangers do not send alike by chance. Fewer may be cameras, telephones or tunnels."""
ONE_SIZE_SHARE = 0.7
"""The share of a kind's packets that must have one size. The rest may be the victim's own traffic."""
HALF_OPEN_SHARE = 0.5
"""Of all TCP that the victim has gained. Real clients send far more than their SYNs."""
SAMPLES_OF_A_STEADY_SENDER = 3.0
"""Where sources average so many samples in a step, hardly any is missing from it."""

_TUNNELS = (4, 41, 47, 50, 51, 97, 115, 137)
"""IP in IP, 6in4, GRE, ESP, AH, EtherIP, L2TP and MPLS in IP."""
_PROTOCOLS_OF_CLIENTS = (0, k.TCP, k.UDP, 50, 132)
"""Crowds of clients use these, the last two being ESP and SCTP. 0 is that of records without a protocol."""


@dataclass(frozen=True, slots=True)
class Case:
    """What is known of an incident in one step."""

    attackers: Streams
    regular: Mask
    """Which of the attackers' streams are from regular clients."""
    gained_tcp: float
    """The TCP packets a second that the victim receives beyond the usual, from attackers or not."""
    beyond_limits: bool
    """It breaks a ceiling, or is faster than `--certain-rate`."""
    forged: bool
    sources: float
    """The fewest that the attack can have, by all that has been seen of it."""
    few_senders: bool
    """Its sources are a few steady ones, which have all been seen."""

    def shows(self, streams: Mask) -> bool:
        packets = self.attackers.packets
        return bool(packets[streams].sum() >= TELLING_SHARE * packets.sum() > 0)

    def comes_from_hundreds(self, streams: Mask) -> bool:
        """Whether these streams show a sign, and their part of the attack's sources is hundreds."""
        strangers = streams & ~self.regular
        return self.shows(strangers) and bool(self.sources * strangers.mean() >= HUNDREDS)


def all_in_view(streams: Streams) -> bool:
    """Whether their sources send so much that one step shows them all."""
    samples = streams.record_samples.sum()
    return bool(samples >= SAMPLES_OF_A_STEADY_SENDER * len(unique(streams.source_keys)))


def is_beyond_the_operators_limits(case: Case) -> bool:
    return case.beyond_limits


def is_forged(case: Case) -> bool:
    return case.forged


def is_reflected(case: Case) -> bool:
    """Large answers from a port that is known to reflect, with whatever fragments follow them."""
    streams = case.attackers
    kind = streams.kind
    answers = kind.unsolicited & kind.is_reply & (kind.service != k.OTHER_LOW_PORT)
    reflectors = len(unique(streams.source_keys[answers]))
    return reflectors >= FEWEST_REFLECTORS and case.shows(answers | streams.kind.is_later_fragment)


def is_half_open(case: Case) -> bool:
    """SYNs, SYN-ACKs, resets or odd flags, with too little else to be clients."""
    streams = case.attackers
    half_open = streams.kind.unsolicited & (streams.kind.protocol == k.TCP)
    return (
        case.shows(half_open) and streams.rates.packets[half_open].sum() >= HALF_OPEN_SHARE * case.gained_tcp
    )


def is_of_no_use(case: Case) -> bool:
    """ICMP, or protocols that carry neither clients nor tunnels."""
    protocol = case.attackers.kind.protocol
    return case.shows(~is_in(protocol, (*_PROTOCOLS_OF_CLIENTS, *_TUNNELS, k.IPV6_FRAGMENT)))


def has_one_size_from_hundreds(case: Case) -> bool:
    streams = case.attackers
    kind, size, packets = streams.kind, streams.sizes.least, streams.packets
    of_that_size = group_totals(kind.number << 16 | size, packets * streams.one_size)
    alike = streams.one_size & (of_that_size >= ONE_SIZE_SHARE * group_totals(kind.number, packets))
    # Queries, and the acknowledgements of downloads, have one size by nature.
    telling = (size > k.SIZE_LIMITS[k.BARE]) | (~kind.is_request & ~kind.is_reply & (size > 0))
    return case.comes_from_hundreds(alike & telling)


def is_a_crowd_of_no_service(case: Case) -> bool:
    """Hundreds of strangers send fragments, GRE or other packets that no service's clients do."""
    streams = case.attackers
    reflected = streams.kind.unsolicited & streams.kind.is_reply
    odd = ~is_in(streams.kind.protocol, _PROTOCOLS_OF_CLIENTS)
    return case.comes_from_hundreds(reflected | odd | streams.kind.is_later_fragment)


SIGNS: tuple[Callable[[Case], bool], ...] = (
    is_beyond_the_operators_limits,
    is_forged,
    is_reflected,
    is_half_open,
    is_of_no_use,
    has_one_size_from_hundreds,
    is_a_crowd_of_no_service,
)
"""What no wanted traffic does."""


def doubt_about(case: Case) -> str | None:
    """Why the traffic may be wanted, or None if it is surely an attack."""
    if any(sign(case) for sign in SIGNS):
        return None
    attackers = case.attackers
    if case.shows(is_in(attackers.kind.protocol, _TUNNELS)):
        return "It may be a tunnel."
    if case.few_senders:
        return "It comes from a few steady senders, and may be a transfer or a tunnel."
    return "Its senders may be the clients or peers of a service."
