"""The command line. Commands import JAX and xarray only once they run."""

import gc
from typing import Annotated

import typer

from jaxobs import __version__
from jaxobs._cli._collocate import collocate_command
from jaxobs._cli._demo import demo
from jaxobs._cli._diagnose import diagnose_command
from jaxobs._cli._export import export_command
from jaxobs._cli._inspect import inspect_command
from jaxobs._cli._map import map_command
from jaxobs._cli._running import mention_missing_kernel, running

app = typer.Typer(
    no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False
)
app.command("demo")(demo)
app.command("inspect")(inspect_command)
app.command("map")(map_command)
app.command("collocate")(collocate_command)
app.command("diagnose")(diagnose_command)
app.command("export")(export_command)


def _show_version(asked: bool) -> None:
    if asked:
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
    """Error statistics and analyses with exact error fields."""


def main() -> None:
    try:
        app(prog_name="jaxobs")
    finally:
        gc.freeze()  # Or Python would spend a third of a second on garbage as it exits.
