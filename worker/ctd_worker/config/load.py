"""Reads flags, variables and the config file. A flag beats a variable, which beats the file."""

import difflib
import re
import tomllib
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ctd_worker.config.kafka import KafkaSettings
from ctd_worker.config.model import Config, Monitoring
from ctd_worker.config.options import GROUPS, RESPOND_ONLY, Option
from ctd_worker.config.respond import RespondSettings
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.errors import UserError
from ctd_worker.event_time.timing import Timing
from ctd_worker.flows.framing.text import decode_text
from ctd_worker.flows.settings import InputSettings
from ctd_worker.logs import hide, log, start_logging

_GROUPS = (*GROUPS, *RESPOND_ONLY)
_OPTIONS = [option for group in _GROUPS for option in group.options]
_TABLES = ("kafka", "mapping")
_CLIENT_PREFIX = "CTD_KAFKA_"
_SECRET_KEY = re.compile(r"password|secret|passphrase|token$|jaas|key\.pem|oauthbearer\.config")


def load_config(flags: Mapping[str, Any], environment: Mapping[str, str]) -> Config:
    """Raises UserError, naming the setting and where it came from.

    `flags` is keyed as the config file is, with None for a flag not given. It may also hold `config`, the
    file's path, and `client`, the -X arguments.
    """
    path = _config_path(flags, environment)
    file = _read_file(path) if path else {}
    client = _client_settings(file.get("kafka", {}), environment, flags.get("client") or [])

    chosen: defaultdict[type, dict[str, Any]] = defaultdict(dict)
    for group in _GROUPS:
        for option in group.options:
            for value in _given(option, flags, environment, file, str(path)):
                chosen[group.settings][option.field or option.key] = value
    if "bootstrap.servers" in client:
        chosen[KafkaSettings].setdefault("bootstrap_servers", client.pop("bootstrap.servers"))
    if "group.id" in client:
        chosen[KafkaSettings].setdefault("group", client.pop("group.id"))
    if client.pop("auto.offset.reset", None) in ("earliest", "smallest", "beginning"):
        chosen[KafkaSettings].setdefault("from_beginning", True)
    try:
        timing = Timing(**chosen[Timing])
        return Config(
            DetectorSettings(step=timing.step, **chosen[DetectorSettings]),
            InputSettings(mapping=file.get("mapping"), **chosen[InputSettings]),
            timing,
            KafkaSettings(client=client, **chosen[KafkaSettings]),
            Monitoring(**chosen[Monitoring]),
            RespondSettings(**chosen[RespondSettings]),
        )
    except ValueError as error:
        raise UserError(str(error)) from None


def configure(flags: Mapping[str, Any], environment: Mapping[str, str]) -> Config:
    """Load the settings and start the log that they ask for."""
    config = load_config(flags, environment)
    hide([*config.respond.webhooks, *config.respond.chat_webhooks])
    start_logging(config.monitoring.log_format, config.monitoring.log_level)
    known = [option.variable for option in _OPTIONS] + ["CTD_CONFIG"]
    for name in environment:
        # Only a warning, since Kubernetes sets variables named after any service called ctd-something.
        if name.startswith("CTD_") and name not in known and (near := _nearest(name, known, 0.85)):
            log.warning("the variable %s is not a setting; did you mean %s?", name, near)
    return config


def salvage_config(flags: Mapping[str, Any], environment: Mapping[str, str], keys: Collection[str]) -> Config:
    """The defaults, with those of `keys` that can be read in spite of mistakes. It never raises.

    It is for a process that must report a mistake and wait, and must not act on what it gets here.
    """
    path = _config_path(flags, environment)
    file = _sound_lines(path) if path and can_be_read_again(flags, environment) else {}
    sound = {}
    for option in (each for each in _OPTIONS if each.key in keys):
        for value in (file.get(option.key), environment.get(option.variable) or None, flags.get(option.key)):
            if value is not None:
                with suppress(ValueError):
                    option.kind.parse(value)
                    sound[option.key] = value
    return load_config(sound, {})


def can_be_read_again(flags: Mapping[str, Any], environment: Mapping[str, str]) -> bool:
    """False if the config file is a pipe, as in `--config <(command)`. A second look would find it empty."""
    path = _config_path(flags, environment)
    with suppress(OSError):
        return path is None or not path.is_fifo()
    return True


def _config_path(flags: Mapping[str, Any], environment: Mapping[str, str]) -> Path | None:
    path = flags.get("config") or environment.get("CTD_CONFIG")
    return Path(path) if path else None


def _sound_lines(path: Path) -> dict[str, Any]:
    """The settings above the file's first table that are valid TOML on one line of their own."""
    found: dict[str, Any] = {}
    with suppress(OSError, UserError):
        for line in decode_text(path.read_bytes()).splitlines():
            if line.lstrip().startswith("["):
                break
            with suppress(tomllib.TOMLDecodeError):
                found |= {_as_key(written): value for written, value in tomllib.loads(line).items()}
    return found


def _as_key(written: str) -> str:
    return written.lower().replace("-", "_")


def _given(
    option: Option,
    flags: Mapping[str, Any],
    environment: Mapping[str, str],
    file: Mapping[str, Any],
    path: str,
) -> Iterator[Any]:
    """The option's parsed value from each source that sets it, the weakest first."""
    sources = {
        f"{option.key} in {path}": file.get(option.key),
        option.variable: environment.get(option.variable) or None,
        option.flag: flags.get(option.key),
    }
    for source, value in sources.items():
        if value is not None:
            try:
                yield option.kind.parse(value)
            except ValueError as error:
                shown = "" if option.kind.secret else f", not {value!r}"
                raise UserError(f"{source}: {error}{shown}") from None


def _read_file(path: Path) -> dict[str, Any]:
    try:
        document = tomllib.loads(decode_text(path.read_bytes()).replace("\r\n", "\n").replace("\r", "\n"))
    except OSError as error:
        raise UserError(f"cannot read the config file {path}: {error.strerror}") from None
    except (tomllib.TOMLDecodeError, UserError) as error:
        raise UserError(f"the config file {path} is not valid TOML: {error}") from None
    known = [option.key for option in _OPTIONS] + list(_TABLES)
    file = {}
    for written, value in document.items():
        key = _as_key(written)
        if key not in known:
            near = _nearest(key, known, 0.5)
            hint = f"did you mean {near}?" if near else "see ctd-worker run --help, or respond --help"
            raise UserError(f"unknown key {written} in {path}; {hint}")
        if key in file:
            raise UserError(f"{key} is set twice in {path}")
        if key in _TABLES and not isinstance(value, dict):
            raise UserError(f"{key} in {path} must be a table, headed [{key}]")
        file[key] = value
    for key in file.get("kafka", {}):
        if key in known:
            raise UserError(f"{key} in {path} belongs above [kafka], which holds only librdkafka's settings")
    return file


def _client_settings(
    table: Mapping[str, Any], environment: Mapping[str, str], arguments: Iterable[str]
) -> dict[str, str]:
    client = dict(_flatten(table))
    for name, value in environment.items():
        if name.startswith(_CLIENT_PREFIX) and value:
            words = name.removeprefix(_CLIENT_PREFIX).lower().split("__")
            client["_".join(word.replace("_", ".") for word in words)] = value
    for argument in arguments:
        key, equals, value = argument.partition("=")
        if not equals:
            raise UserError("-X takes key=value, and one has no equals sign")
        client[key.strip()] = value
    hide(value for key, value in client.items() if _SECRET_KEY.search(key))
    return client


def _flatten(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """TOML reads an unquoted sasl.username as a nested table."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, str(value).lower() if isinstance(value, bool) else str(value)


def _nearest(name: str, known: list[str], cutoff: float) -> str | None:
    return next(iter(difflib.get_close_matches(name, known, 1, cutoff)), None)
