"""The command `jaxobs examples`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxobs._cli._help import options_under
from jaxobs._cli._printing import print_table
from jaxobs._cli._running import plain_errors

EXAMPLE = "jaxobs examples && cd jaxobs-examples"

_output = options_under("Output")


def command(
    out: Annotated[
        Path,
        _output(
            "FOLDER",
            "The folder to make, which must be new or empty. The default is "
            "jaxobs-examples.",
        ),
    ] = Path("jaxobs-examples"),
) -> None:
    """Write the simulated files that the manual uses.

    Their true errors are known, so they are good for learning what the commands do.
    """
    with plain_errors():
        from jaxobs._examples import CONTENTS, write_examples

        write_examples(out)
    typer.echo(f"Wrote these simulated files of the western Mediterranean in {out}:\n")
    print_table(list(CONTENTS.items()), indent="  ")
