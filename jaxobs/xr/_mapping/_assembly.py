"""From the observations to the datasets of a map's result."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray

from jaxobs.geometry import Status
from jaxobs.io._standard import ReadingOptions, on_near_twins
from jaxobs.xr._common import HAS_HALO, Observations, Report
from jaxobs.xr._mapping import _notes, _pipeline
from jaxobs.xr._mapping._components import along_component, as_one_table, of_component
from jaxobs.xr._mapping._data import notes_on_rows_set_aside, with_rows_set_aside
from jaxobs.xr._mapping._description import described, with_time_axis
from jaxobs.xr._mapping._extracts import extracts, section_points
from jaxobs.xr._mapping._layers import Points
from jaxobs.xr._mapping._options import MapOptions
from jaxobs.xr._mapping._parameters import parameters_dataset
from jaxobs.xr._mapping._pipeline import Result
from jaxobs.xr._mapping._problem import Problem, pose
from jaxobs.xr._mapping._result import obs_dataset, root_dataset, units_of
from jaxobs.xr._mapping._strategy import Strategy, choose_strategy
from jaxobs.xr._mapping._targets import at_dataset, read_targets
from jaxobs.xr._mapping._values import (
    Scale,
    as_the_variable,
    for_the_model,
    rows_of_the_variable,
    without_outliers,
)

Datasets = dict[str, xarray.Dataset]  # By their paths.
# The variables of a current that differ between its components begin so.
_BY_COMPONENT = (
    *("analysis", "background", "error_", "relative_", "predictive_"),
    *("area_mean", "volume_mean"),
)


def make_map(
    parts: list[Observations],
    options: MapOptions,
    reading: ReadingOptions,
    attributes: Mapping[str, Any],
    report: Report,
) -> Datasets:
    """Map the `parts`: one variable, two, or the components of a current."""
    given = as_one_table(parts, options)
    report.note("reading", *given.notes)
    problem = pose(for_the_model(given, options, report), options, report)
    labels = {*(options.by or ()), problem.offset_by, options.cross_validate}
    for name in sorted(labels & set(given.metadata), key=str):
        report.note("reading", *on_near_twins(given.metadata[name].values, str(name)))
    table, targets = read_targets(problem, reading, report)
    if options.section is not None:
        section_points(problem)  # It is checked before the long work.
    strategy = choose_strategy(problem)
    result = _solved(problem, strategy, targets, report)
    assemble = partial(_datasets, strategy, table, targets, attributes, report)

    if options.quantity == "scalar":
        datasets = assemble(problem, result, given)
    elif options.quantity == "pair":
        datasets, second = (
            assemble(*of_component(problem, result, k, x), x)
            for k, x in enumerate(parts)
        )
        datasets |= {f"second/{path}".rstrip("/"): x for path, x in second.items()}
    else:
        datasets, north = (
            assemble(*of_component(problem, result, k, given), given) for k in range(2)
        )
        for path in datasets.keys() - {"obs", "parameters"}:
            names = [str(x) for x in north[path] if str(x).startswith(_BY_COMPONENT)]
            datasets[path] = along_component(datasets[path], north[path], names)
    if problem.domain.sea.encoding.get(HAS_HALO):
        across, size = problem.domain.sea.dims[1], problem.domain.sea.shape[1]
        columns = {across: np.arange(-1, size + 1) % size}
        datasets = {
            k: x.isel(columns, missing_dims="ignore") for k, x in datasets.items()
        }
    return datasets


def _solved(
    problem: Problem, strategy: Strategy, targets: Points, report: Report
) -> Result:
    run = partial(_pipeline.run, problem, strategy, targets, report)
    values, threshold = problem.data.values, problem.options.drop_outliers
    if threshold is None:
        return run(values)
    result, is_dropped = without_outliers(run, values, threshold, report)
    status = np.where(is_dropped, Status.OUTLIER, result.status)
    return result._replace(values=values, status=status)


def _datasets(
    strategy: Strategy,
    table: Observations | None,
    targets: Points,
    attributes: Mapping[str, Any],
    report: Report,
    problem: Problem,
    result: Result,
    given: Observations,
) -> Datasets:
    """Return the datasets of one variable or component, and note what they show."""
    options, scale = problem.options, Scale.of(problem.options)
    datasets = {
        "/": root_dataset(problem, result),
        "obs": obs_dataset(problem, result),
        "parameters": parameters_dataset(problem, strategy, result),
    }
    if table is not None:
        datasets["at"] = at_dataset(problem, result, table, targets)
    if not scale.is_linear:
        for path in {"/", "at"} & set(datasets):
            datasets[path] = as_the_variable(datasets[path], scale, units_of(given))
        datasets["obs"] = rows_of_the_variable(datasets["obs"], scale)
    report.note("data", *_notes.notes_on_data(problem, result))
    if options.has("tails"):
        notes = _notes.notes_on_outliers(datasets["obs"], in_logarithms=options.log)
        report.note("outliers", *notes)
    report.note("offsets", *_notes.notes_on_cruises(problem, result))
    report.note("gaps", *_notes.notes_on_gaps(problem, datasets["/"]["count"]))
    report.note("fit", *_notes.notes_on_fit(problem, result))
    if options.levels is None or options.three_d:
        datasets["obs"] = with_rows_set_aside(
            datasets["obs"], given, in_logarithms=options.log
        )
    else:
        report.note("reading", *notes_on_rows_set_aside(given))
    if options.log:
        report.note("overshoot", *_notes.notes_on_overshoot(datasets["/"], given))
    datasets |= extracts(problem, result, datasets["/"], units_of(given))
    root = with_time_axis(datasets["/"], problem, result.status)
    return datasets | {"/": described(root, given, attributes)}
