"""The layout of `--help`: an example, and then the options under their headings.

The manual's reference for the commands is made from the same sections.
"""

from collections.abc import Callable
from typing import Any

from typer import Option
from typer.core import TyperCommand


def options_under(heading: str) -> Callable[..., object]:
    """Return a function that declares an option which `--help` lists under `heading`.

    That function takes the name of the option's value, such as "FILE", or the switch
    itself, such as "--json", and then the option's help.
    """

    def declare(value: str, help: str, *, name: str | None = None) -> object:
        if value.startswith("--"):
            return Option(value, help=help, rich_help_panel=heading)
        names = [name] if name else []
        return Option(*names, metavar=value, help=help, rich_help_panel=heading)

    return declare


class SectionedCommand(TyperCommand):
    """A command whose help gives its `epilog` as an example, and then its sections."""

    def sections(self) -> dict[str, list[tuple[str, str]]]:
        """Return, for each heading, how its options are written and what they mean."""
        sections: dict[str, list[tuple[str, str]]] = {}
        parameters: list[Any] = list(self.params)
        for parameter in parameters:
            if parameter.param_type_name == "argument":
                heading = "Arguments"
            else:
                heading = parameter.rich_help_panel
            row = _as_typed(parameter), parameter.help
            sections.setdefault(heading, []).append(row)
        return sections

    def usage(self) -> list[str]:
        """Return what follows the command's name: all that it needs, then the rest."""
        needed = [
            _as_typed(parameter)
            for parameter in self.params
            if parameter.param_type_name == "argument" or parameter.required
        ]
        return [*needed, "[OPTIONS]"]

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return self.usage()

    def format_help(self, ctx: Any, formatter: Any) -> None:
        self.format_usage(ctx, formatter)
        self.format_help_text(ctx, formatter)
        with formatter.section("Example"):
            formatter.write(
                f"  {self.epilog}\n"
            )  # Unwrapped, so that it can be copied.
        for heading, rows in self.sections().items():
            with formatter.section(heading):
                formatter.write_dl(rows, col_max=24)


def _as_typed(parameter: Any) -> str:
    """Return a parameter as a user types it, such as "--grid FILE"."""
    if parameter.param_type_name == "argument":
        return parameter.metavar
    names = ", ".join([*parameter.opts, *parameter.secondary_opts])
    return names if parameter.is_flag else f"{names} {parameter.metavar}"
