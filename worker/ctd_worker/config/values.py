"""Parsers for setting values. Each takes a flag's text or a TOML value, and raises ValueError."""

import math
import re
from collections.abc import Callable
from typing import Any

Parser = Callable[[object], Any]

_SECONDS = {"ms": 0.001, "s": 1, "": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_MULTIPLES = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_DECIMAL = r"(\d+(?:\.\d*)?|\.\d+)"


def text(value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError("expected some text")
    return value.strip()


def kafka_name(value: object) -> str:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,230}", text(value)):
        raise ValueError("expected a name of letters, digits, dots, dashes and underscores")
    return text(value)


def servers(value: object) -> str:
    if not all(
        re.fullmatch(r"(\w+://)?([\w.-]+|\[[\w:.%]+\])(:\d{1,5})?", server) for server in texts(value)
    ):
        raise ValueError("expected HOST:PORT, or several separated by commas")
    return text(",".join(texts(value)))


def switch(value: object) -> bool:
    word = str(value).strip().lower()
    if word not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise ValueError("expected true or false")
    return word in ("true", "yes", "on", "1")


def number(value: object) -> float:
    try:
        parsed = float(str(value))
    except ValueError:
        parsed = math.nan
    if not math.isfinite(parsed):
        raise ValueError("expected a number")
    return parsed


def whole(least: int = 0, most: int = 2**63 - 1) -> Parser:
    def parse(value: object) -> int:
        if not re.fullmatch(r"\d+", str(value).strip()) or not least <= int(str(value)) <= most:
            limit = f" to {most}" if most < 2**63 - 1 else " up"
            raise ValueError(f"expected a whole number from {least}{limit}")
        return int(str(value))

    return parse


def duration(value: object) -> float:
    """Seconds."""
    match = re.fullmatch(_DECIMAL + r"\s*([a-z]*)", str(value).strip())
    if not match or match[2] not in _SECONDS:
        raise ValueError("expected a duration such as 500ms, 5s, 2m or 1h")
    return number(match[1]) * _SECONDS[match[2]]


def positive_duration(value: object) -> float:
    if duration(value) <= 0:
        raise ValueError("expected a duration above zero")
    return duration(value)


def one_of(*choices: str) -> Parser:
    def parse(value: object) -> str:
        if str(value).strip().lower() not in choices:
            raise ValueError(f"expected one of {', '.join(choices)}")
        return str(value).strip().lower()

    return parse


def texts(value: object) -> tuple[str, ...]:
    """A list, in which each entry may itself be several, separated by commas."""
    entries = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(entry, str) for entry in entries):
        raise ValueError("expected a list of text values")
    return tuple(item.strip() for entry in entries for item in str(entry).split(",") if item.strip())


def exporter_rates(value: object) -> dict[str, float]:
    rates = {}
    for entry in texts(value):
        exporter, equals, rate = entry.rpartition("=")
        if not equals:
            raise ValueError("expected EXPORTER=RATE, such as 192.0.2.1=1000")
        rates[exporter.strip()] = number(rate)
    return rates


def rate(value: object) -> tuple[str, float]:
    """The unit, `pps` or `bps`, and the number of packets or bits a second."""
    match = re.fullmatch(_DECIMAL + r"\s*([kKMGT]?)(pps|bps|bit/s)", str(value).strip())
    if not match:
        raise ValueError("expected a rate such as 200kpps or 2Gbps")
    return "pps" if match[3] == "pps" else "bps", float(match[1]) * _MULTIPLES[match[2].lower()]
