"""How a setting is declared: its flag, variable and config key, its parser and its help."""

from collections.abc import Sized
from dataclasses import MISSING, dataclass, fields, replace
from typing import Any

from ctd_worker.config import values


@dataclass(frozen=True, slots=True)
class Kind:
    """A kind of value: how it is parsed, and how `--help` names it."""

    parse: values.Parser
    metavar: str
    repeats: bool = False
    secret: bool = False
    """An error never shows the value."""


@dataclass(frozen=True, slots=True)
class Option:
    key: str
    """As in the config file. The flag and the variable are spelled from it."""
    kind: Kind
    help: str
    unset: str = "none"
    """What the help gives as the default, where the default value is empty."""
    field: str = ""
    """The settings field that it fills, where that is not `key`."""

    @property
    def flag(self) -> str:
        return "--" + self.key.replace("_", "-")

    @property
    def variable(self) -> str:
        return "CTD_" + self.key.upper()


@dataclass(frozen=True, slots=True)
class Group:
    title: str
    settings: type[Any]
    options: tuple[Option, ...]

    def reworded(self, /, **helps: str) -> "Group":
        """Only the options of these keys, each with new help, for a command that uses them differently."""
        kept = (replace(option, help=helps[option.key]) for option in self.options if option.key in helps)
        return replace(self, options=tuple(kept))

    def default(self, option: Option) -> str:
        """The default, as a user would type it."""
        value = next(f.default for f in fields(self.settings) if f.name == (option.field or option.key))
        if value is MISSING or value is None or (isinstance(value, Sized) and not value):
            return option.unset
        if isinstance(value, bool):
            return "on" if value else "off"
        if isinstance(value, float):
            return f"{value:g}" + ("s" if option.kind.metavar == "DURATION" else "")
        return str(value)


def choice(*choices: str) -> Kind:
    return Kind(values.one_of(*choices), "|".join(choices))


SWITCH = Kind(values.switch, "")
TOPIC = Kind(values.kafka_name, "TOPIC")
NAME = Kind(values.text, "NAME")
COUNT = Kind(values.whole(), "N")
NUMBER = Kind(values.number, "NUMBER")
DURATION = Kind(values.duration, "DURATION")
PERIOD = Kind(values.positive_duration, "DURATION")
NETWORKS = Kind(values.texts, "CIDR", repeats=True)
