"""Formats as data: which field of a record plays which role."""

import re
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cache, cached_property
from importlib.resources import files
from typing import Any

from ctd_worker.flows.readers.cells import label
from ctd_worker.flows.rejects import quote

TIME_ROLES = ("ts", "start", "received")
_DETAIL_ROLES = (
    *("ip_bytes", "packet_size", "framing", "averaged", "untimed", "from_header"),
    *("fragment_offset", "fragmented", "layers", "has_flags", "has_ports"),
)
ROLES = (
    *("src", "dst", *TIME_ROLES, "duration", "start_uptime", "end_uptime", "clock_lead"),
    *("packets", "bytes", "reverse_packets", "reverse_bytes"),
    *("total_packets", "total_bytes", "egress_packets", "egress_bytes"),
    *("proto", "sport", "dport", "tcp_flags", "reverse_tcp_flags"),
    *("sampling_rate", "sampling_space", "sampling_size", "scaled_by"),
    *("exporter", "direction", "in_interface", "firewall_event", "end_reason"),
    *("src_as", "out_interface", "forwarding_status", "forwarding_class"),
    *_DETAIL_ROLES,
)
OPTIONS = (
    *("based_on", "encoding", "marks", "only", "skip", "require", "netflow_v5", "needs_counts"),
    *("one_packet", "equal_answers", "running_totals", "increments", "same_traffic", "passes_options"),
    *("scales_counts", "drops_sampling_space", "duration_unit", "hex_flags", "flag_notation"),
    *("columns", "delimiter", "line_pattern", "ignore_lines", "advice"),
    *("counts_ip_bytes", "counts_payload", "sampled_header", "zero_start_is_header", "omits_zeros"),
    *("instant", "loses_duration"),
)
FLAG_NOTATIONS = ("usual", "hex", "zeek", "argus", "netobserv", "telegraf")
MAX_PATH_PARTS = 6
USER_FORMAT = "mapping"

_UNITS_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_FILES = ("native", "collectors", "sensors", "elastic", "generic")
"""In order of precedence."""
_OPTIONAL_ROLES = ("duration", "proto", "sport", "dport", "tcp_flags", "reverse_tcp_flags", *_DETAIL_ROLES)
_MAX_FIELD_NUMBER = 2047

Mark = tuple[str, ...]
"""Names that together identify a format."""
Condition = Mapping[str, frozenset[str]]
"""Values by field, each as `cells.label` spells it. ANY_VALUE stands for all of them."""
ANY_VALUE = "*"
Claim = Condition | bool
"""What is true of the records that meet a condition, or of all or none."""


@dataclass(frozen=True, eq=False)
class Format:
    """One checked declaration. docs/collectors.md describes each key."""

    name: str
    roles: Mapping[str, tuple[str, ...]]
    """For every role, the fields that may hold it, in order of preference."""
    protobuf: bool
    marks: tuple[Mark, ...]
    only: Condition
    skip: Condition
    require: tuple[str, ...]
    netflow_v5: Condition
    needs_counts: bool
    one_packet: Condition
    equal_answers: bool
    running_totals: tuple[str, ...]
    increments: tuple[str, ...]
    same_traffic: Condition
    passes_options: bool
    scales_counts: bool
    drops_sampling_space: bool
    duration_units_per_second: float
    flag_notation: str
    columns: tuple[str, ...]
    delimiter: str
    line_pattern: re.Pattern[bytes] | None
    ignore_lines: re.Pattern[bytes] | None
    advice: str
    counts_ip_bytes: Claim
    counts_payload: Claim
    sampled_header: Claim
    zero_start_is_header: bool
    omits_zeros: bool
    instant: Claim
    loses_duration: Claim
    idle: frozenset[str] = frozenset()
    """Declared fields that are not read, because no setting needs their role."""

    @cached_property
    def fields(self) -> tuple[str, ...]:
        """Every field that is read from every record, once. Those of `layers` are read only where needed."""
        claims = (self.counts_ip_bytes, self.counts_payload, self.sampled_header)
        claims_of_time = (self.instant, self.loses_duration)
        conditions = (self.only, self.skip, self.netflow_v5, self.one_packet, self.same_traffic)
        groups = (
            *(fields for role, fields in self.roles.items() if role != "layers"),
            *(each for each in (*conditions, *claims, *claims_of_time) if not isinstance(each, bool)),
            *(self.require, self.running_totals, self.increments),
        )
        return tuple(dict.fromkeys(field for group in groups for field in group))

    @property
    def address_fields(self) -> tuple[str, ...]:
        return self.roles["src"] + self.roles["dst"]

    @property
    def vital_fields(self) -> tuple[str, ...]:
        """Those that cost the whole record if they are unreadable."""
        return tuple(field for role in ROLES if role not in _OPTIONAL_ROLES for field in self.roles[role])

    @property
    def is_users(self) -> bool:
        return self.name == USER_FORMAT

    @property
    def has_producer(self) -> bool:
        """Whether one known program writes the records, so that all of their fields are known."""
        return self.name not in (USER_FORMAT, "native", "generic")

    @property
    def owes_rate(self) -> bool:
        """Whether a record that states no sampling rate lacks one. In other formats it is unsampled."""
        states_rates = bool(self.roles["sampling_rate"]) and not self.scales_counts
        return states_rates and (self.has_producer or self.omits_zeros)

    def without(self, roles: Sequence[str]) -> "Format":
        """The same format, with these roles idle."""
        idle = frozenset(field for role in roles for field in self.roles[role])
        return replace(self, roles={**self.roles, **dict.fromkeys(roles, ())}, idle=idle)

    def answers_to(self, name: str) -> bool:
        """Whether `--format name` selects this: `goflow2` selects `goflow2-json` and `goflow2-protobuf`."""
        return name in ("auto", self.name) or self.name.startswith(f"{name}-")


def known_formats(mapping: Mapping[str, Any] | None = None) -> tuple[Format, ...]:
    """The user's format, if any, then the built-in ones. Raises ValueError for a bad mapping."""
    return _built_in() if mapping is None else (_declare(USER_FORMAT, mapping), *_built_in())


def is_plain_key(key: str) -> bool:
    """Whether JSON can spell the key without an escape."""
    return '"' not in key and "\\" not in key and key.isprintable()


def suggest(word: str, choices: Iterable[str]) -> str:
    """The end of an error message: the nearest choice, or all of them."""
    known = list(dict.fromkeys(choices))
    nearest = get_close_matches(word.lower(), known, 1)
    return f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(known)}"


@cache
def _tables() -> list[dict[str, Any]]:
    texts = (files(__package__).joinpath(f"{name}.toml").read_text("utf-8") for name in _FILES)
    return [table for text in texts for table in tomllib.loads(text)["format"]]


@cache
def _declarations() -> list[tuple[str, dict[str, Any]]]:
    return [(table["name"], {key: table[key] for key in table if key != "name"}) for table in _tables()]


@cache
def _built_in() -> tuple[Format, ...]:
    return tuple(_declare(name, table) for name, table in _declarations())


def _declare(name: str, own: Mapping[str, Any]) -> Format:
    if not isinstance(own, Mapping):
        raise ValueError("mapping must be a table")
    for key in own:
        if key not in ROLES + OPTIONS:
            raise ValueError(f"unknown key {quote(key)} in [mapping]: {suggest(key, ROLES + OPTIONS)}")
    table = {**_inherited(own), **own}
    roles = {role: _names(table, role) for role in ROLES}
    for role in ("src", "dst"):
        if not roles[role]:
            raise ValueError(f"[mapping] must say which field holds `{role}`")
    heads = [spelling for field in roles["src"] for spelling in (field.partition(".")[0], field)]
    notation = "hex" if _typed(table, "hex_flags", False) else _choice(table, "flag_notation", FLAG_NOTATIONS)
    protobuf = _choice(table, "encoding", ("text", "protobuf")) == "protobuf"
    declared = Format(
        name=name,
        roles=roles,
        protobuf=protobuf,
        marks=_marks(table) or tuple((head,) for head in dict.fromkeys(heads)),
        only=_condition(table, "only"),
        skip=_condition(table, "skip"),
        require=_names(table, "require"),
        netflow_v5=_condition(table, "netflow_v5"),
        needs_counts=_typed(table, "needs_counts", False),
        one_packet=_condition(table, "one_packet"),
        equal_answers=_typed(table, "equal_answers", False),
        running_totals=_names(table, "running_totals"),
        increments=_names(table, "increments"),
        same_traffic=_condition(table, "same_traffic"),
        passes_options=_typed(table, "passes_options", False),
        scales_counts=_typed(table, "scales_counts", False),
        drops_sampling_space=_typed(table, "drops_sampling_space", False),
        duration_units_per_second=_UNITS_PER_SECOND[_choice(table, "duration_unit", (*_UNITS_PER_SECOND,))],
        flag_notation=notation,
        columns=_names(table, "columns"),
        delimiter=_typed(table, "delimiter", ""),
        line_pattern=_pattern(table, "line_pattern"),
        ignore_lines=_pattern(table, "ignore_lines"),
        advice=_typed(table, "advice", ""),
        counts_ip_bytes=_claim(table, "counts_ip_bytes"),
        counts_payload=_claim(table, "counts_payload"),
        sampled_header=_claim(table, "sampled_header"),
        zero_start_is_header=_typed(table, "zero_start_is_header", False),
        omits_zeros=_typed(table, "omits_zeros", False) or protobuf,
        instant=_claim(table, "instant"),
        loses_duration=_claim(table, "loses_duration"),
    )
    _check(declared)
    return declared


def _inherited(own: Mapping[str, Any]) -> dict[str, Any]:
    if "based_on" not in own:
        return {}
    base = _choice(own, "based_on", tuple(name for name, _ in _declarations()))
    table = next(table for name, table in _declarations() if name == base)
    # What recognises the base's records would not recognise the changed ones.
    stale = {"line_pattern": "columns" in own, "marks": "src" in own}
    # Nor does its notation hold for flags from another field.
    stale |= {"flag_notation": "tcp_flags" in own, "hex_flags": "flag_notation" in own}
    stale["reverse_tcp_flags"] = "tcp_flags" in own and "flag_notation" in table
    # Nor is it known what bytes from another field count.
    stale |= dict.fromkeys(("counts_ip_bytes", "counts_payload"), "bytes" in own)
    return {key: value for key, value in {**_inherited(table), **table}.items() if not stale.get(key)}


def _check(declared: Format) -> None:
    objects = {field[:at] for field in declared.fields for at, sign in enumerate(field) if sign == "."}
    fields = (*declared.fields, *declared.roles["layers"])
    if len(declared.roles["layers"]) > 1:
        raise ValueError("[mapping] layers must be one field")
    for field in fields:
        if declared.protobuf and not (field.isdecimal() and 0 < int(field) <= _MAX_FIELD_NUMBER):
            raise ValueError(f"[mapping] {quote(field)} is no field number from 1 to {_MAX_FIELD_NUMBER}")
        if field.count(".") >= MAX_PATH_PARTS:
            raise ValueError(f"[mapping] {quote(field)} has more than {MAX_PATH_PARTS} parts")
        if field in objects and field in declared.address_fields:
            raise ValueError(f"[mapping] uses {quote(field)} both as a value and as an object")
    for key in (*fields, *(name for mark in declared.marks for name in mark)):
        if not is_plain_key(key):
            raise ValueError(f"[mapping] {quote(key)} holds a quote, a backslash or a control character")
    for role, fields in declared.roles.items():
        if role not in ("src", "dst") and (shared := set(fields) & set(declared.address_fields)):
            raise ValueError(f"[mapping] uses {quote(shared.pop())} both as an address and as `{role}`")
    if len(declared.delimiter.encode()) > 1 or declared.delimiter in ('"', "\n", "\r"):
        raise ValueError("[mapping] delimiter must be one ASCII character, and no quote or line break")
    for role in ("src", "dst"):
        if declared.columns and not set(declared.roles[role]) & set(declared.columns):
            raise ValueError(f"[mapping] columns must include {quote(declared.roles[role][0])}, the `{role}`")


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _names(table: Mapping[str, Any], key: str) -> tuple[str, ...]:
    names = _listed(table.get(key, []))
    if not all(type(name) in (str, int) and name != "" for name in names):
        raise ValueError(f"[mapping] {key} must be a field's name or a list of names")
    return tuple(map(str, names))


def _marks(table: Mapping[str, Any]) -> tuple[Mark, ...]:
    marks = (_names({"marks": mark}, "marks") for mark in _listed(table.get("marks", [])))
    return tuple(filter(None, marks))


def _typed(table: Mapping[str, Any], key: str, default: Any) -> Any:
    value = table.get(key, default)
    if type(value) is not type(default):
        raise ValueError(f"[mapping] {key} must be {'true or false' if default is False else 'text'}")
    return value


def _choice(table: Mapping[str, Any], key: str, choices: tuple[str, ...]) -> str:
    value = str(table.get(key, choices[0]))
    if value not in choices:
        raise ValueError(f"[mapping] {key} cannot be {quote(value)}: {suggest(value, choices)}")
    return value


def _condition(table: Mapping[str, Any], key: str) -> Condition:
    condition = table.get(key, {})
    if not isinstance(condition, Mapping) or not all(
        isinstance(value, str | int | float) for values in condition.values() for value in _listed(values)
    ):
        raise ValueError(f'[mapping] {key} must be a table such as {{ "event.kind" = ["flow"] }}')
    return {str(field): frozenset(map(label, _listed(values))) for field, values in condition.items()}


def _claim(table: Mapping[str, Any], key: str) -> Claim:
    claim = table.get(key, False)
    if not isinstance(claim, bool | Mapping):
        raise ValueError(f'[mapping] {key} must be true, false or a table such as {{ type = ["sflow"] }}')
    return claim if isinstance(claim, bool) else _condition(table, key)


def _pattern(table: Mapping[str, Any], key: str) -> re.Pattern[bytes] | None:
    try:
        return re.compile(_typed(table, key, "").encode()) if key in table else None
    except re.error as error:
        raise ValueError(f"[mapping] {key} is no regular expression: {error}") from None
