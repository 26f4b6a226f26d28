"""`jaxobs diagnose`."""

from pathlib import Path
from typing import Annotated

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
from jaxobs._cli._running import counting, running

_data, _pairs, _output = panel("Data"), panel("Pairs"), panel("Output")
_free = panel("Free runs")


def diagnose_command(
    files: Annotated[
        list[Path],
        Argument(
            metavar="FILE...",
            help="Output of DART, JEDI, GSI, ODB-2, ROMS, NEMO or collocate; tables.",
        ),
    ],
    by: Annotated[
        str | None,
        Option(
            metavar="KEY,...",
            help="Columns, COLUMN:WIDTH, layer, band, box, time:6h, hour, month or "
            "season. By default, type,platform,channel.",
        ),
    ] = None,
    triple: Annotated[
        str | None,
        Option(
            metavar="A,B,C",
            help="Three columns that measure the same thing, for triple collocation.",
        ),
    ] = None,
    ensemble_size: Annotated[
        int | None, Option(metavar="K", help="The members behind the files' spread.")
    ] = None,
    keep_mean: Annotated[
        bool, Option("--keep-mean", help="Leave each group's mean in its departures.")
    ] = False,
    start: Annotated[
        str | None, _data("Only from this time on.", metavar="TIME")
    ] = None,
    end: Annotated[str | None, _data("Only before this time.", metavar="TIME")] = None,
    passive: Annotated[
        bool, _data("Also use the O-B of monitored observations.", "--passive")
    ] = False,
    missing: Missing = None,
    column: Column = None,
    units: Units = None,
    ignore: Ignore = None,
    date_order: DateOrder = None,
    sheet: Sheet = None,
    flag: Flag = None,
    accept: Accept = None,
    cycle: Annotated[
        str | None,
        _pairs("A cycle's length, such as 6h. By default, a file.", metavar="TIME"),
    ] = None,
    max_distance: Annotated[
        float | None,
        _pairs("The farthest apart. By default, 1000.", metavar="KM"),
    ] = None,
    max_lag: Annotated[
        str | None, _pairs("The longest apart, such as 30min.", metavar="TIME")
    ] = None,
    bias_period: Annotated[
        str | None,
        _free("Take the bias from a year, a month or START/END.", metavar="PERIOD"),
    ] = None,
    bias_box: Annotated[float, _free("The bias's boxes.", metavar="DEGREES")] = 2.0,
    bias_smoothing: Annotated[
        float | None, _free("Its Gaussian filter. By default, one box.", metavar="KM")
    ] = None,
    bias_by_season: Annotated[
        bool, _free("Find a bias for each season.", "--bias-by-season")
    ] = False,
    independent: Annotated[
        bool, _free("Take model errors as uncorrelated, for speed.", "--independent")
    ] = False,
    out: Annotated[
        Path | None, _output("Write the result here.", metavar="FILE.nc")
    ] = None,
    plot: Annotated[
        Path | None, _output("Draw the result here.", metavar="FILE.png")
    ] = None,
    as_json: Annotated[bool, _output("Print the result as JSON.", "--json")] = False,
) -> None:
    """Estimate observation errors from an assimilation's or a free run's departures."""
    with running() as report:
        from jaxobs._cli._diagnose_output import print_diagnosis
        from jaxobs._cli._saving import check_names, save
        from jaxobs.xr import diagnose

        check_names(out, [plot], files)
        result = diagnose(
            files,
            by=by,
            triple=triple,
            ensemble_size=ensemble_size,
            keep_mean=keep_mean,
            start=start,
            end=end,
            passive=passive,
            cycle=cycle,
            max_distance=max_distance,
            max_lag=max_lag,
            bias_period=bias_period,
            bias_box=bias_box,
            bias_smoothing=bias_smoothing,
            bias_by_season=bias_by_season,
            independent=independent,
            progress=counting(report),
            **reading_options(
                missing, column, units, ignore, date_order, sheet, flag, accept
            ),
        )
        save(
            result, out, {"diagnosis" if "group" in result.dims else "error_maps": plot}
        )
    if not as_json:
        print_reading(result.encoding)
    print_diagnosis(result, as_json=as_json)
    if (out or plot) and not as_json:
        typer.echo(f"Wrote {' and '.join(str(path) for path in (out, plot) if path)}.")
