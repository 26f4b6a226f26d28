"""From the observations to the datasets of a map's result."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray

from jaxobs.io._standard import ReadingOptions, on_near_twins
from jaxobs.xr._common import HAS_HALO, Observations, Report
from jaxobs.xr._mapping import _notes
from jaxobs.xr._mapping._components import (
    join_components,
    split_off_variable,
    split_off_velocity,
    stack_velocities,
)
from jaxobs.xr._mapping._data import notes_on_rows_set_aside, restore_rows_set_aside
from jaxobs.xr._mapping._description import add_attributes, add_time_axis
from jaxobs.xr._mapping._extracts import extract_groups, section_points
from jaxobs.xr._mapping._layers import Points
from jaxobs.xr._mapping._options import MapOptions
from jaxobs.xr._mapping._outliers import solve_without_outliers
from jaxobs.xr._mapping._parameters import parameters_dataset
from jaxobs.xr._mapping._pipeline import Result, solve_problem
from jaxobs.xr._mapping._problem import Problem, pose_problem
from jaxobs.xr._mapping._result import obs_dataset, root_dataset, units_of
from jaxobs.xr._mapping._strategy import Strategy, choose_strategy
from jaxobs.xr._mapping._targets import at_dataset, read_targets
from jaxobs.xr._mapping._values import (
    Scale,
    fields_as_variable,
    rows_as_variable,
    to_model_values,
)

Datasets = dict[str, xarray.Dataset]  # By their paths in the result.


def make_map(
    tables: list[Observations],
    options: MapOptions,
    reading: ReadingOptions,
    attributes: Mapping[str, Any],
    report: Report,
) -> Datasets:
    """Map the `tables`: one variable, two, or the components of a current."""
    observations = join_components(tables, options)
    report.note("reading", *observations.notes)
    problem = pose_problem(
        to_model_values(observations, options, report), options, report
    )
    report.note("reading", *_notes_on_mistyped_labels(problem, observations))
    target_table, targets = read_targets(problem, reading, report)
    if options.section is not None:
        section_points(problem)  # It is checked before the long work.
    strategy = choose_strategy(problem)
    if options.drop_outliers is None:
        result = solve_problem(problem, strategy, targets, problem.data.values, report)
    else:
        result = solve_without_outliers(
            problem, strategy, targets, options.drop_outliers, report
        )

    def assemble(problem: Problem, result: Result, table: Observations) -> Datasets:
        """Return all the datasets of one component, which was read as `table`."""
        datasets = _main_datasets(
            problem, strategy, result, table, target_table, targets
        )
        _report_doubts(problem, result, datasets, table, report)
        if _has_row_for_each_observation(options):
            datasets["obs"] = restore_rows_set_aside(
                datasets["obs"], table, in_logarithms=options.log
            )
        datasets |= extract_groups(problem, result, datasets["/"], units_of(table))
        root = add_time_axis(datasets["/"], problem, result.status)
        datasets["/"] = add_attributes(root, table, attributes)
        return datasets

    if options.quantity == "scalar":
        datasets = assemble(problem, result, observations)
    elif options.quantity == "pair":
        datasets, second = (
            assemble(*split_off_variable(problem, result, component, table), table)
            for component, table in enumerate(tables)
        )
        for path, dataset in second.items():
            datasets["second" if path == "/" else f"second/{path}"] = dataset
    else:
        datasets = assemble(problem, split_off_velocity(result, 0), observations)
        north = assemble(problem, split_off_velocity(result, 1), observations)
        for path in datasets.keys() - {"obs", "parameters"}:
            datasets[path] = stack_velocities(datasets[path], north[path])
    if problem.domain.sea.encoding.get(HAS_HALO):
        datasets = _restore_halo(datasets, problem.domain.sea)
    return datasets


def _has_row_for_each_observation(options: MapOptions) -> bool:
    """Say whether the rows are the input's, and not the levels of its profiles."""
    return options.levels is None or options.three_d


def _notes_on_mistyped_labels(
    problem: Problem, observations: Observations
) -> list[str]:
    """Note labels that differ only by a slip, in the columns that group the rows."""
    options = problem.options
    metadata = observations.metadata
    names = {*(options.by or ()), problem.offset_by, options.cross_validate}
    notes = []
    for name in sorted(map(str, names & set(metadata))):
        notes += on_near_twins(metadata[name].values, name)
    return notes


def _main_datasets(
    problem: Problem,
    strategy: Strategy,
    result: Result,
    table: Observations,
    target_table: Observations | None,
    targets: Points,
) -> Datasets:
    """Return the root, `obs`, `parameters` and any `at`, on the variable's scale."""
    datasets = {
        "/": root_dataset(problem, result),
        "obs": obs_dataset(problem, result),
        "parameters": parameters_dataset(problem, strategy, result),
    }
    if target_table is not None:
        datasets["at"] = at_dataset(problem, result, target_table, targets)
    scale = Scale.from_options(problem.options)
    if not scale.is_linear:
        for path in {"/", "at"} & set(datasets):
            datasets[path] = fields_as_variable(datasets[path], scale, units_of(table))
        datasets["obs"] = rows_as_variable(datasets["obs"], scale)
    return datasets


def _report_doubts(
    problem: Problem,
    result: Result,
    datasets: Datasets,
    table: Observations,
    report: Report,
) -> None:
    """Note what one component's result shows about its data and its fit."""
    options = problem.options
    root = datasets["/"]
    report.note("data", *_notes.notes_on_data(problem, result))
    if options.has("tails"):
        notes = _notes.notes_on_outliers(datasets["obs"], in_logarithms=options.log)
        report.note("outliers", *notes)
    report.note("offsets", *_notes.notes_on_cruises(problem, result))
    report.note("gaps", *_notes.notes_on_gaps(problem, root["count"]))
    report.note("fit", *_notes.notes_on_fit(problem, result))
    if not _has_row_for_each_observation(options):
        report.note("reading", *notes_on_rows_set_aside(table))
    if options.log:
        report.note("overshoot", *_notes.notes_on_overshoot(root, table))


def _restore_halo(datasets: Datasets, sea: xarray.DataArray) -> Datasets:
    """Repeat a column at each side of a periodic grid, as the user's model does."""
    column_count = sea.shape[1]
    columns = {sea.dims[1]: np.arange(-1, column_count + 1) % column_count}
    return {
        path: dataset.isel(columns, missing_dims="ignore")
        for path, dataset in datasets.items()
    }
