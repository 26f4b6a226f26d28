"""The command `jaxobs demo`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxobs._cli._help import options_under
from jaxobs._cli._printing import print_warnings, print_written
from jaxobs._cli._running import mention_missing_kernel, running, show_stages

EXAMPLE = "jaxobs demo"

_CREDIT = (
    "Simulated from NOAA's Levitus (1982) salinity at 30 m; coast from NOAA's ETOPO5."
)
_output = options_under("Output")


def command(
    out: Annotated[
        Path,
        _output(
            "FOLDER",
            "The folder for the stations, the map and its figure. The default is "
            "jaxobs-demo.",
        ),
    ] = Path("jaxobs-demo"),
) -> None:
    """Map simulated stations, to check the installation.

    The stations are in the Mediterranean, and the fit should recover their noise.
    """
    table_path = out / "stations.csv"
    map_path = out / "demo.nc"
    figure_path = out / "demo.png"
    paths = [table_path, map_path, figure_path]
    with running() as show:
        from jaxobs._cli._map_summary import print_summary
        from jaxobs._cli._saving import save
        from jaxobs._examples._demo import NOISE_VARIANCE, simulate_stations
        from jaxobs.io._files import check_outputs, written_whole
        from jaxobs.xr import map_observations

        out.mkdir(parents=True, exist_ok=True)
        check_outputs(paths)
        stations, sea = simulate_stations()
        result = map_observations(stations, grid=sea, progress=show_stages(show))
        result.attrs["title"] = (
            "Mediterranean salinity at 30 m, from simulated stations"
        )
        result.attrs["observations"] = _CREDIT
        show("Writing")
        save(result, map_path, {"analysis_map": figure_path})
        with written_whole(table_path) as scratch:
            table = stations.to_csv(index=False, lineterminator="\n")
            scratch.write_text(f"# {_CREDIT}\n{table}")
    mention_missing_kernel()
    print_warnings(result.attrs["warnings"].splitlines())
    typer.echo(
        f"The stations are simulated, with noise of a known variance.\n{_CREDIT}\n"
    )
    print_summary(result)
    fitted = result["parameters/noise"].values
    typer.echo(f"\nNoise variance: fitted {fitted:.4f}, true {NOISE_VARIANCE:.4f}")
    print_written(paths, "map")
