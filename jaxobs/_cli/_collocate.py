"""The command `jaxobs collocate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer
from typer import Argument

from jaxobs._cli._help import options_under
from jaxobs._cli._printing import (
    print_left_out,
    print_paragraph,
    print_warnings,
    print_written,
)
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
from jaxobs._cli._running import running, show_files_read

if TYPE_CHECKING:
    import xarray

EXAMPLE = (
    "jaxobs collocate profiles.csv member*.nc --member 'member*' --var temperature "
    "--out departures.nc"
)

_input = options_under("Input")
_model = options_under("Model")
_preparing = options_under("Preparing the observations, in this order")
_output = options_under("Output")


def command(
    observations: Annotated[
        Path,
        Argument(
            metavar="OBS",
            help="The observations: a table, an archive's file or a gridded product. "
            "For several files, give a pattern in quotes.",
        ),
    ],
    var: Annotated[str, _input("NAME", "The variable to compare.")],
    out: Annotated[Path, _output("FILE.nc", "Write the departures here.")],
    model: Annotated[
        list[Path] | None,
        Argument(
            metavar="MODEL...",
            help="The model's netCDF files or Zarr stores, in any order, and any "
            "static grid file.",
        ),
    ] = None,
    model_var: Annotated[
        str | None,
        _model(
            "NAME",
            "The model's name for the variable. The usual names of temperature and "
            "salinity are recognised.",
        ),
    ] = None,
    member_dim: Annotated[
        str | None,
        _model(
            "NAME",
            "The dimension of an ensemble's members, unless it is member, ensemble, "
            "realization or number. The word none takes a file of one member as a "
            "single run.",
        ),
    ] = None,
    member: Annotated[
        list[str] | None,
        _model(
            "PATTERN",
            "For files of one member each, the part of a path that names the member, "
            "such as 'run*'. Or repeat it, with one pattern for each member.",
        ),
    ] = None,
    in_time: Annotated[
        Literal["linear", "nearest"],
        _model(
            "METHOD",
            "How to go between the model's times: linear, the default, or nearest.",
        ),
    ] = "linear",
    temperature: Annotated[
        Literal["in-situ", "potential", "conservative"] | None,
        _model(
            "KIND",
            "The model's kind of temperature, if its files do not say: in-situ, "
            "potential or conservative.",
        ),
    ] = None,
    land: Annotated[
        float | None,
        _model("VALUE", "The model's value on land, if it is not marked as missing."),
    ] = None,
    model_epoch: Annotated[
        str | None,
        _model(
            "DATE",
            "The date from which the model counts its time, if its files name none.",
        ),
    ] = None,
    max_depth: Annotated[
        float | None,
        _preparing("METRES", "Leave out observations that are deeper than this."),
    ] = None,
    min_bottom_depth: Annotated[
        float | None,
        _preparing(
            "METRES", "Leave out observations where the sea is shallower than this."
        ),
    ] = None,
    drop_duplicates: Annotated[
        bool, _preparing("--drop-duplicates", "Keep one of each set of near copies.")
    ] = False,
    smooth: Annotated[
        float | None,
        _preparing("KM", "Smooth along tracks, so as to halve waves of this length."),
    ] = None,
    spacing: Annotated[
        float | None,
        _preparing("KM", "Keep one observation in each such stretch of a track."),
    ] = None,
    superobs: Annotated[
        str | None,
        _preparing(
            "KEY,...",
            "Average the observations that share these keys, such as "
            "station,level,time:1D.",
        ),
    ] = None,
    thin_profiles: Annotated[
        str | None,
        _preparing(
            "KEY,...",
            "Keep the fullest of the profiles that share these keys, such as "
            "model_cell,time:10D.",
        ),
    ] = None,
    thin: Annotated[
        str | None,
        _preparing(
            "KEY,...",
            "Keep a few of the observations that share these keys, such as "
            "profile,level.",
        ),
    ] = None,
    keep: Annotated[
        int,
        _preparing("COUNT", "How many observations --thin keeps. The default is 1."),
    ] = 1,
    missing: Missing = None,
    column: Column = None,
    units: Units = None,
    ignore: Ignore = None,
    date_order: DateOrder = None,
    sheet: Sheet = None,
    flag: Flag = None,
    accept: Accept = None,
) -> None:
    """Interpolate a model run, or an ensemble, to observations.

    The result is a file of departures, from which jaxobs diagnose estimates errors.
    """
    with running() as show:
        from jaxobs.io import write
        from jaxobs.io._files import check_outputs
        from jaxobs.xr import collocate, prepare
        from jaxobs.xr._common import expanded

        inputs = [*expanded(observations), *expanded(model or member or [])]
        check_outputs([out], inputs)
        collocated = collocate(
            observations,
            model or [],
            var,
            model_var=model_var,
            member_dim=member_dim,
            member=member or (),
            in_time=in_time,
            temperature=temperature,
            land=land,
            model_epoch=model_epoch,
            progress=show_files_read(show),
            **reading_options(
                missing, column, units, ignore, date_order, sheet, flag, accept
            ),
        )
        departures = prepare(
            collocated,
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
    print_warnings(departures.attrs["notes"].splitlines())
    print_reading(collocated.encoding)
    _print_summary(departures)
    print_written([out], "departures")


def _print_summary(departures: "xarray.Dataset") -> None:
    """Say how many observations were compared, and how far they lie from the model."""
    from jaxobs._status import Status, count_dropped

    is_used = departures["status"].values == Status.USED
    differences = (departures["observed"] - departures["background"]).values[is_used]
    member_count = departures.sizes.get("member")
    model = f"the mean of {member_count} members" if member_count else "the run"
    typer.echo(f"Compared {differences.size:,} observations with {model}.")
    print_left_out(count_dropped(departures["status"]))
    print_paragraph(
        f"Observed minus modelled has a mean of {differences.mean():+.3g} and a",
        f"standard deviation of {differences.std():.3g}.",
    )
