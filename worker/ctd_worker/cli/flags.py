"""Gives a command the flags of the settings that it uses."""

import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from ctd_worker.config.load import configure
from ctd_worker.config.model import Config
from ctd_worker.config.options import CUSTOMERS, SWITCH, Group, Option

Command = Callable[..., None]


def with_settings(*groups: Group, client: bool = False) -> Callable[[Command], Command]:
    """Replace a command's first parameter, the Config, with the groups' flags; `client` adds -X."""

    def prepare(flags: dict[str, Any]) -> Config:
        return configure(flags, os.environ, with_customers=CUSTOMERS.key in flags)

    return with_flags(*groups, client=client, prepare=prepare)


def with_flags(
    *groups: Group, client: bool = False, prepare: Callable[[dict[str, Any]], object] = dict
) -> Callable[[Command], Command]:
    """Like `with_settings`, but the first parameter gets what `prepare` makes of the flags' values."""

    def decorate(command: Command) -> Command:
        own = list(inspect.signature(command).parameters.values())[1:]
        config_help = "TOML file of settings, keyed like the flags. [CTD_CONFIG]"
        added = [_parameter("config", Path, typer.Option("--config", metavar="FILE", help=config_help))]
        added += [_flag(group, option) for group in groups for option in group.options]
        if client:
            client_help = "Any librdkafka setting; repeatable. [CTD_KAFKA_<KEY>]"
            info = typer.Option("-X", metavar="KEY=VALUE", help=client_help, rich_help_panel="Kafka")
            added.append(_parameter("client", list[str], info))

        def invoke(**arguments: Any) -> None:
            flags = {parameter.name: arguments.pop(parameter.name) for parameter in added}
            command(prepare(flags), **arguments)

        invoke.__name__, invoke.__doc__ = command.__name__, command.__doc__
        invoke.__annotations__ = {parameter.name: parameter.annotation for parameter in own + added}
        invoke.__signature__ = inspect.Signature(own + added)  # type: ignore[attr-defined]
        return invoke

    return decorate


def _flag(group: Group, option: Option) -> inspect.Parameter:
    # The defaults and variables are applied by the config loader, so typer only describes them.
    text = f"{option.help} {'Repeatable. ' * option.kind.repeats}"
    text += f"[default: {group.default(option)}; {option.variable}]"
    if option.kind is SWITCH:
        names = f"{option.flag}/--no-{option.flag[2:]}"
        return _parameter(option.key, bool, typer.Option(names, help=text, rich_help_panel=group.title))
    info = typer.Option(option.flag, metavar=option.kind.metavar, help=text, rich_help_panel=group.title)
    return _parameter(option.key, list[str] if option.kind.repeats else str, info)


def _parameter(name: str, kind: Any, info: Any) -> inspect.Parameter:
    info.show_default = False
    annotation = Annotated[kind | None, info]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
