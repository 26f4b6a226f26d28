"""`jaxobs collocate`."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from jaxobs._cli._panels import panel
from jaxobs._cli._reading import (
    Accept,
    Column,
    DateOrder,
    Flag,
    Ignore,
    Missing,
    Sheet,
    Units,
    print_reading,
    reading_options,
)
from jaxobs._cli._running import counting, printable, running

_model, _steps = panel("Model"), panel("Preparation")


def collocate_command(
    observations: Annotated[
        Path,
        Argument(
            metavar="OBS",
            help="A table, ODV, Argo or gridded file; or a pattern in quotes.",
        ),
    ],
    var: Annotated[str, Option(metavar="NAME", help="The variable.")],
    out: Annotated[Path, Option(metavar="FILE.nc", help="Write the departures here.")],
    model: Annotated[
        list[Path] | None,
        Argument(
            metavar="MODEL...",
            help="netCDF files or Zarr stores, and any static grid file.",
        ),
    ] = None,
    model_var: Annotated[
        str | None, _model("Its name for the variable.", metavar="NAME")
    ] = None,
    member_dim: Annotated[
        str | None, _model("The dimension of members, or none.", metavar="NAME")
    ] = None,
    member: Annotated[
        list[str] | None,
        _model(
            "The part of a path that names a member, as 'run*'. Or repeat it, with "
            "one pattern for each member.",
            metavar="GLOB",
        ),
    ] = None,
    in_time: Annotated[
        str, _model("How to go between its times.", metavar="linear|nearest")
    ] = "linear",
    temperature: Annotated[
        str | None,
        _model("Its kind, if unsaid.", metavar="in-situ|potential|conservative"),
    ] = None,
    land: Annotated[
        float | None, _model("Its value on land, if not missing.", metavar="VALUE")
    ] = None,
    model_epoch: Annotated[
        str | None,
        _model("The date that it counts from, if its files name none.", metavar="DATE"),
    ] = None,
    missing: Missing = None,
    column: Column = None,
    units: Units = None,
    ignore: Ignore = None,
    date_order: DateOrder = None,
    sheet: Sheet = None,
    flag: Flag = None,
    accept: Accept = None,
    max_depth: Annotated[
        float | None, _steps("Leave out deeper observations.", metavar="M")
    ] = None,
    min_bottom_depth: Annotated[
        float | None, _steps("Leave out those in shallower water.", metavar="M")
    ] = None,
    drop_duplicates: Annotated[
        bool, _steps("Keep one of each set of copies.", "--drop-duplicates")
    ] = False,
    smooth: Annotated[
        float | None, _steps("Low-pass along tracks, at this wavelength.", metavar="KM")
    ] = None,
    spacing: Annotated[
        float | None, _steps("Subsample along tracks.", metavar="KM")
    ] = None,
    superobs: Annotated[
        str | None,
        _steps(
            "Average within these keys, as station,level,time:1D.", metavar="KEY,..."
        ),
    ] = None,
    thin_profiles: Annotated[
        str | None,
        _steps("Keep one profile in each, as model_cell,time:10D.", metavar="KEY,..."),
    ] = None,
    thin: Annotated[
        str | None,
        _steps("Keep --keep values in each, as profile,level.", metavar="KEY,..."),
    ] = None,
    keep: Annotated[int, _steps("How many --thin keeps.", metavar="N")] = 1,
) -> None:
    """Interpolate a model run, or an ensemble, to observations."""
    with running() as report:
        from jaxobs._status import describe_dropped
        from jaxobs.io import write
        from jaxobs.io._files import check_outputs
        from jaxobs.xr import collocate, prepare
        from jaxobs.xr._common import expanded

        check_outputs(
            [out], [*expanded(observations), *expanded(model or member or [])]
        )
        choices: dict[str, Any] = {"in_time": in_time, "temperature": temperature}
        departures = collocate(
            observations,
            model or [],
            var,
            model_var=model_var,
            member_dim=member_dim,
            member=member or (),
            land=land,
            model_epoch=model_epoch,
            progress=counting(report),
            **choices,
            **reading_options(
                missing, column, units, ignore, date_order, sheet, flag, accept
            ),
        )
        encoding = departures.encoding
        departures = prepare(
            departures,
            max_depth=max_depth,
            min_bottom_depth=min_bottom_depth,
            drop_duplicates=drop_duplicates,
            smooth=smooth,
            spacing=spacing,
            superobs=superobs,
            thin_profiles=thin_profiles,
            thin=thin,
            keep=keep,
        )
        write(departures, out)
    for note in departures.attrs["notes"].splitlines():
        typer.echo(f"warning: {printable(note)}", err=True)
    print_reading(encoding)
    used, lost = departures["status"] == 0, describe_dropped(departures["status"])
    typer.echo(f"{int(used.sum()):,} observations used{', ' * bool(lost)}{lost}")
    difference = (departures["observed"] - departures["background"]).values[used]
    size = departures.sizes.get("member")
    typer.echo(
        f"Observed minus {f'the mean of {size} members' if size else 'the run'}: mean "
        f"{difference.mean():+.3g}, standard deviation {difference.std():.3g}"
    )
    typer.echo(f"Wrote {out}.")
