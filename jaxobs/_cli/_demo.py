"""`jaxobs demo`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxobs._cli._running import mention_missing_kernel, running, staging

_CREDIT = (
    "Simulated from NOAA's Levitus (1982) salinity at 30 m; coast from NOAA's ETOPO5."
)


def demo(
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for the results.")
    ] = Path("jaxobs-demo"),
) -> None:
    """Map simulated Mediterranean stations, and recover their noise."""
    files = out / "stations.csv", out / "demo.nc", out / "demo.png"
    with running() as report:
        from jaxobs._cli._map_output import print_summary
        from jaxobs._cli._saving import save
        from jaxobs.io._files import check_outputs, written_whole
        from jaxobs.xr import map_observations
        from jaxobs.xr._mapping import NOISE_VARIANCE, simulate

        out.mkdir(parents=True, exist_ok=True)
        check_outputs(files)
        stations, sea = simulate()
        result = map_observations(stations, grid=sea, progress=staging(report))
        result.attrs["title"] = (
            "Mediterranean salinity at 30 m, from simulated stations"
        )
        result.attrs["observations"] = _CREDIT
        report("Writing")
        save(result, files[1], {"analysis_map": files[2]})
        with written_whole(files[0]) as scratch:
            table = stations.to_csv(index=False, lineterminator="\n")
            scratch.write_text(f"# {_CREDIT}\n{table}")
    mention_missing_kernel()
    typer.echo(
        f"The stations are simulated, with noise of a known variance.\n{_CREDIT}\n"
    )
    print_summary(result, as_json=False)
    fitted = result["parameters/noise"].values
    typer.echo(f"\nNoise variance: fitted {fitted:.4f}, true {NOISE_VARIANCE:.4f}")
    typer.echo(f"Wrote {', '.join(map(str, files))}.")
