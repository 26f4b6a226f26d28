"""The command `jaxobs diagnose`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from jaxobs._cli._help import options_under
from jaxobs._cli._printing import print_warnings, print_written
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

EXAMPLE = "jaxobs diagnose run/obs_seq.*.final --out errors.nc --plot errors.png"

_input = options_under("Input")
_groups = options_under("Groups")
_pairs = options_under("Pairs of observations")
_free_runs = options_under("Model runs that assimilated nothing")
_output = options_under("Output")


def command(
    files: Annotated[
        list[Path],
        Argument(
            metavar="FILE...",
            help="The output of DART, JEDI, GSI, ODB-2, ROMS, NEMO or jaxobs "
            "collocate, or tables of departures.",
        ),
    ],
    start: Annotated[
        str | None,
        _input(
            "TIME", "Use only observations from this time on, such as 2024-01-31T06."
        ),
    ] = None,
    end: Annotated[
        str | None, _input("TIME", "Use only observations before this time.")
    ] = None,
    passive: Annotated[
        bool,
        _input(
            "--passive",
            "Also use observations that the system monitored and did not assimilate.",
        ),
    ] = False,
    ensemble_size: Annotated[
        int | None,
        _input(
            "COUNT",
            "The number of members behind the files' spread. By default it is what "
            "the files say, or else infinite.",
        ),
    ] = None,
    triple: Annotated[
        str | None,
        _input(
            "A,B,C",
            "Three columns that measure the same thing. Their errors are found by "
            "triple collocation, and no departures are needed.",
        ),
    ] = None,
    by: Annotated[
        str | None,
        _groups(
            "KEY,...",
            "What to group the observations by: columns, COLUMN:WIDTH, layer, band, "
            "box, time:6h, hour, month, season or year. The default is "
            "type,platform,channel.",
        ),
    ] = None,
    keep_mean: Annotated[
        bool,
        _groups(
            "--keep-mean",
            "Leave each group's mean in its departures. By default it is removed, and "
            "shown.",
        ),
    ] = False,
    cycle: Annotated[
        str | None,
        _groups(
            "DURATION",
            "The length of an assimilation cycle, such as 6h. By default each file is "
            "a cycle. For a free run it is the period of the means in each box, by "
            "default a month.",
        ),
    ] = None,
    max_distance: Annotated[
        float | None,
        _pairs(
            "KM",
            "The greatest distance between the two observations of a pair. The "
            "default is 1000, or half the domain on a plane.",
        ),
    ] = None,
    max_lag: Annotated[
        str | None,
        _pairs(
            "DURATION",
            "The greatest time between them, such as 30min. By default they share a "
            "cycle.",
        ),
    ] = None,
    bias_period: Annotated[
        str | None,
        _free_runs(
            "PERIOD",
            "Take the model's bias from this year, month or START/END, and the errors "
            "from the other times. By default the bias is each group's mean.",
        ),
    ] = None,
    bias_box: Annotated[
        float,
        _free_runs(
            "DEGREES",
            "The size of the boxes in which that bias is found. The default is 2.",
        ),
    ] = 2.0,
    bias_smoothing: Annotated[
        float | None,
        _free_runs(
            "KM",
            "The standard deviation of the Gaussian filter that smooths it. The "
            "default is one box.",
        ),
    ] = None,
    bias_by_season: Annotated[
        bool, _free_runs("--bias-by-season", "Find a bias for each season.")
    ] = False,
    independent: Annotated[
        bool,
        _free_runs(
            "--independent",
            "Take the model's errors as uncorrelated. This is quicker, but the "
            "estimate may be low and its interval narrow.",
        ),
    ] = False,
    out: Annotated[
        Path | None,
        _output(
            "FILE.nc", "Write the result here, for jaxobs export or for your own use."
        ),
    ] = None,
    plot: Annotated[Path | None, _output("FILE.png", "Draw the result here.")] = None,
    as_json: Annotated[bool, _output("--json", "Print the result as JSON.")] = False,
    missing: Missing = None,
    column: Column = None,
    units: Units = None,
    ignore: Ignore = None,
    date_order: DateOrder = None,
    sheet: Sheet = None,
    flag: Flag = None,
    accept: Accept = None,
) -> None:
    """Estimate observation errors from departures.

    A departure is an observation minus a model's value at the same place. Every
    estimator that the files' columns support is run, and one error is recommended.
    """
    with running() as show:
        from jaxobs._cli._diagnose_json import print_json
        from jaxobs._cli._diagnose_summary import print_summary
        from jaxobs._cli._saving import check_output_names, save
        from jaxobs.xr import diagnose

        check_output_names(out, [plot], files)
        result = diagnose(
            files,
            start=start,
            end=end,
            passive=passive,
            ensemble_size=ensemble_size,
            triple=triple,
            by=by,
            keep_mean=keep_mean,
            cycle=cycle,
            max_distance=max_distance,
            max_lag=max_lag,
            bias_period=bias_period,
            bias_box=bias_box,
            bias_smoothing=bias_smoothing,
            bias_by_season=bias_by_season,
            independent=independent,
            progress=show_files_read(show),
            **reading_options(
                missing, column, units, ignore, date_order, sheet, flag, accept
            ),
        )
        figure = "diagnosis" if "group" in result.dims else "error_maps"
        save(result, out, {figure: plot})
    print_warnings(result.attrs["warnings"].splitlines())
    if as_json:
        print_json(result)
    else:
        print_reading(result.encoding, other_files=len(files) - 1)
        print_summary(result)
        print_written([out, plot], "result")
