"""Reads flags, variables and the config file. A flag beats a variable, which beats the file."""

import re
import tomllib
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ctd_worker.config.customers.layout import RowError
from ctd_worker.config.customers.reader import read_customers
from ctd_worker.config.exporters import read_labels
from ctd_worker.config.kafka import KafkaSettings
from ctd_worker.config.model import Config, Monitoring
from ctd_worker.config.options import CUSTOMERS, GROUPS, RESPOND_ONLY, Option
from ctd_worker.config.policies import read_policies
from ctd_worker.config.respond import RespondSettings
from ctd_worker.config.spelling import as_key, nearest
from ctd_worker.detect.customers import Customers
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.errors import UserError
from ctd_worker.event_time.timing import Timing
from ctd_worker.flows.framing.text import decode_text
from ctd_worker.flows.settings import InputSettings
from ctd_worker.logs import hide, log, start_logging

_GROUPS = (*GROUPS, *RESPOND_ONLY)
_OPTIONS = [option for group in _GROUPS for option in group.options]
_TABLES = ("kafka", "mapping", "policy", "exporter")
_CLIENT_PREFIX = "CTD_KAFKA_"
_SECRET_KEY = re.compile(r"password|secret|passphrase|token$|jaas|key\.pem|oauthbearer\.config")


_piped: dict[Path, bytes] = {}

ReadFile = Callable[[Path], bytes]


def read_settings_file(path: Path) -> bytes:
    """A pipe, as in `--config <(command)`, can be read only once, so what it held is kept. Raises OSError."""
    if path not in _piped and path.is_fifo():
        _piped[path] = path.read_bytes()
    return _piped[path] if path in _piped else path.read_bytes()


def load_config(
    flags: Mapping[str, Any],
    environment: Mapping[str, str],
    read: ReadFile = read_settings_file,
    *,
    with_customers: bool = True,
) -> Config:
    """Raises UserError, naming the setting and where it came from.

    `flags` is keyed as the config file is, with None for a flag not given. It may also hold `config`, the
    file's path, and `client`, the -X arguments. A command that has no use for the customers does not
    depend on their file.
    """
    path = _config_path(flags, environment)
    file = _read_file(path, read) if path else {}
    if path and isinstance(written := file.get(CUSTOMERS.key), str) and written.strip():
        file[CUSTOMERS.key] = str(path.parent / written.strip())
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
        timing, respond = Timing(**chosen[Timing]), RespondSettings(**chosen[RespondSettings])
        policies = read_policies(file.get("policy", {}), str(path), respond)
        labels = read_labels(file.get("exporter", {}), str(path))
        detector = chosen[DetectorSettings]
        if (customers := detector.pop(CUSTOMERS.key, None)) and with_customers:
            detector[CUSTOMERS.key] = _read_customers(Path(customers), tuple(policies.respond), read)
        return Config(
            DetectorSettings(step=timing.step, policies=policies.detector, labels=labels, **detector),
            InputSettings(mapping=file.get("mapping"), **chosen[InputSettings]),
            timing,
            KafkaSettings(client=client, **chosen[KafkaSettings]),
            Monitoring(**chosen[Monitoring]),
            respond,
            policies.respond,
        )
    except ValueError as error:
        raise UserError(str(error)) from None


def configure(
    flags: Mapping[str, Any],
    environment: Mapping[str, str],
    read: ReadFile = read_settings_file,
    *,
    with_customers: bool = True,
) -> Config:
    """Load the settings and start the log that they ask for."""
    config = load_config(flags, environment, read, with_customers=with_customers)
    hide([*config.respond.webhooks, *config.respond.chat_webhooks])
    start_logging(config.monitoring.log_format, config.monitoring.log_level)
    known = [option.variable for option in _OPTIONS] + ["CTD_CONFIG"]
    for name in environment:
        # Only a warning, since Kubernetes sets variables named after any service called ctd-something.
        if name.startswith("CTD_") and name not in known and (near := nearest(name, known, 0.85)):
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
                found |= {as_key(written): value for written, value in tomllib.loads(line).items()}
    return found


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


def _read_customers(path: Path, policies: tuple[str, ...], read: ReadFile) -> Customers:
    try:
        return read_customers(read(path), policies)
    except OSError as error:
        raise UserError(f"cannot read the customers file {path}: {error.strerror}") from None
    except (RowError, UserError) as error:
        raise UserError(f"the customers file {path}, {error}") from None


def _read_file(path: Path, read: ReadFile) -> dict[str, Any]:
    try:
        document = tomllib.loads(decode_text(read(path)))
    except OSError as error:
        raise UserError(f"cannot read the config file {path}: {error.strerror}") from None
    except (tomllib.TOMLDecodeError, UserError) as error:
        raise UserError(f"the config file {path} is not valid TOML: {error}") from None
    known = [option.key for option in _OPTIONS] + list(_TABLES)
    file = {}
    for written, value in document.items():
        key = as_key(written)
        if key not in known:
            near = nearest(key, known, 0.5)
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
