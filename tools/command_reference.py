"""The manual's page on the commands, made from what `--help` prints."""

import inspect
import re
from typing import Any

import typer

from jaxobs._cli import app

_SHARED_HEADING = "Settling a doubt about a file"
_SHARED_LINK = "#settling-a-doubt-about-a-file"
_INTRODUCTION = """\
<!-- `python -m tools.manual` writes this page. Edit the help in jaxobs/_cli. -->

# Commands

`jaxobs COMMAND --help` prints what this page says of each command. `jaxobs --version`
prints the version, and on a second line the solver and the device in use.

A command that succeeds exits with status 0. Bad input gives one message and status 2,
and no file is written. Warnings and progress go to standard error.
"""


def command_reference() -> str:
    """Return the page as Markdown. Options that several commands share come once."""
    group: Any = typer.main.get_command(app)
    parts = [_INTRODUCTION]
    shared_rows = []
    for name, command in group.commands.items():
        parts += [f"## jaxobs {name}\n", f"{inspect.cleandoc(command.help)}\n"]
        parts.append(f"```text\njaxobs {name} {' '.join(command.usage())}\n```\n")
        parts.append(f"For example: `{command.epilog}`\n")
        sections = command.sections()
        shared_rows = sections.get(_SHARED_HEADING, shared_rows)
        for heading, rows in sections.items():
            if heading != _SHARED_HEADING:
                parts.append(_table(heading, rows))
        if _SHARED_HEADING in sections:
            parts.append(f"It also takes [the options for files]({_SHARED_LINK}).\n")
    parts += [f"## {_SHARED_HEADING}\n", _table("Option", shared_rows)]
    return "\n".join(parts)


def _table(heading: str, rows: list[tuple[str, str]]) -> str:
    lines = [f"| {heading} | Meaning |", "|---|---|"]
    for typed, meaning in rows:
        # Whatever Markdown would mangle is set as code.
        meaning = re.sub(
            r"--[a-z-]+(=-\d+)?|'\S*\*'|FILE\[:VARIABLE\]", r"`\g<0>`", meaning
        )
        lines.append(f"| `{typed}` | {meaning} |")
    return "\n".join(lines) + "\n"
