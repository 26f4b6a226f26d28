"""The command line. Commands import JAX and xarray only once they run."""

import gc
from typing import Annotated

import typer

from jaxobs import __version__
from jaxobs._cli import _collocate, _demo, _diagnose, _examples, _export, _inspect, _map
from jaxobs._cli._help import SectionedCommand
from jaxobs._cli._running import mention_missing_kernel, running

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"max_content_width": 100},
)
_COMMANDS = {
    "inspect": _inspect,
    "map": _map,
    "collocate": _collocate,
    "diagnose": _diagnose,
    "export": _export,
    "demo": _demo,
    "examples": _examples,
}
for _name, _module in _COMMANDS.items():
    app.command(_name, cls=SectionedCommand, epilog=_module.EXAMPLE)(_module.command)


def _show_version(is_asked: bool) -> None:
    """Print the version, the solver and the device, and exit."""
    if is_asked:
        with running():
            import jax

            from jaxobs._linalg import describe_solver

            solver = describe_solver()
        typer.echo(f"jaxobs {__version__}\n{solver}, with jax {jax.__version__}")
        mention_missing_kernel()
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version",
            callback=_show_version,
            help="Show the version, the solver and the device.",
        ),
    ] = False,
) -> None:
    """Estimate the errors of ocean data and models, and make maps with error fields.

    Each command explains itself: try jaxobs map --help.
    """


def main() -> None:
    """Run the command that the process's arguments name."""
    try:
        app(prog_name="jaxobs")
    finally:
        gc.freeze()  # Or Python would spend a third of a second on garbage as it exits.
