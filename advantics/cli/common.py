"""Options and errors that several commands share."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

F = TypeVar("F", bound=Callable[..., Any])


class BadInput(click.ClickException):
    """Bad usage or unreadable input. A plain ClickException is a failed run, and exits with 1."""

    exit_code = 2


def format_option(*extra: str) -> Callable[[F], F]:
    return click.option(
        "--format",
        "output_format",
        type=click.Choice(["text", "jsonl", *extra]),
        default="text",
        show_default=True,
        help="Form of the result.",
    )


def bus_options(command: F) -> F:
    """Add `interface` and `channel` (None if not given) and `bus_args` (a dict)."""
    command = click.option(
        "--bus-arg",
        "bus_args",
        metavar="KEY=VALUE",
        multiple=True,
        callback=_parse_bus_args,
        help="Further argument for the python-can interface. May be repeated.",
    )(command)
    command = click.option("--channel", metavar="NAME", help="CAN channel.  [default: can0]")(
        command
    )
    return click.option(
        "--interface", metavar="NAME", help="python-can interface.  [default: socketcan]"
    )(command)


def _parse_bus_args(_: click.Context, __: click.Parameter, pairs: list[str]) -> dict[str, Any]:
    arguments = {}
    for pair in pairs:
        key, equals, text = pair.partition("=")
        if not key or not equals:
            raise click.BadParameter(f"write '{pair}' as KEY=VALUE, for example bitrate=500000")
        arguments[key] = _typed(text)
    return arguments


def _typed(text: str) -> Any:
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    for number in (int, float):
        try:
            return number(text)
        except ValueError:
            continue
    return text
