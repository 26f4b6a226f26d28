"""Options that the help shows under one heading."""

from collections.abc import Callable

from typer import Option


def panel(title: str) -> Callable[..., object]:
    def option(help: str, *names: str, metavar: str | None = None) -> object:
        return Option(*names, help=help, metavar=metavar, rich_help_panel=title)

    return option
