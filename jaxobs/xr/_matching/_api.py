"""From labelled departures and an error model to Q, R and how well they are known."""

import json
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import xarray

from jaxobs._checks import checked_key
from jaxobs._choices import check_choice
from jaxobs.io._datasets import result_attributes, with_long_names
from jaxobs.matching import ErrorModel, Match, first_model, fit
from jaxobs.matching._removal import REMOVAL_OPTIONS, Removal
from jaxobs.xr._common import Report
from jaxobs.xr._matching._first_model import first_model_dataset, first_model_notes
from jaxobs.xr._matching._result import match_dataset, match_notes
from jaxobs.xr._matching._series import Series, as_series
from jaxobs.xr._matching._states import states_dataset
from jaxobs.xr._matching._variables import variable

_ANY_LENGTH = 2**31  # It stands for the record's steps, before they are known.


def match_covariances(
    departures: xarray.DataArray | xarray.Dataset,
    model: ErrorModel | Callable[[xarray.Dataset], ErrorModel] | None = None,
    *,
    time: str | None = None,
    by: str | Sequence[str] | None = None,
    states: Literal["filtered", "smoothed"] | None = None,
    lengths: Sequence[int] = (),
    simulations: int = 0,
    seed: int = 0,
    **options: Any,
) -> xarray.DataTree:
    """Estimate Q and R from labelled departures by covariance matching, and test them.

    Q is the covariance of the errors that a model makes in a step, and R that of the
    data's errors. This arranges the departures as series, fits them by `matching.fit`,
    which gives the formula, and runs the checks of a `matching.Match` (Menemenlis and
    Chechelnitsky 2000). Gaps, or a model that varies in time, select Monte Carlo.

    Args:
        departures: Data minus a free run of the model, with a time dimension and any
            others; or a dataset of `observed` and `background`, on a grid or along
            `obs`. Its times must be a whole number of the model's steps apart.
        model: A `matching.ErrorModel`, whose series are the cells that have data, in
            the array's order, or else the groups of `by`, sorted. Or a function that
            builds one from a dataset of those series' coordinates and `variance`. By
            default `matching.first_model` learns one from the departures.
        time: The name of the time axis. By default it is "time", "cycle" or "year".
        by: For departures along `obs`, the columns that tell the series apart. By
            default they are the type, platform, channel, position and level.
        states: "filtered" or "smoothed" also estimates the model's error at each time,
            by the Kalman filter or smoother with the fitted Q and R.
        lengths: Numbers of steps. For each, the record's first so many are also fitted
            alone. A series that has yet to begin is left out of that fit, whose
            estimates are then flagged.
        simulations: The number of simulated records to refit, for a second opinion on
            the errors and the residual test. By default there are none.
        seed: The random seed for those, and for any Monte Carlo in the fit.
        **options: The options of `matching.fit`. With no `model`, only `remove_mean`,
            `remove_trend` and `period` are allowed.

    Returns:
        The estimates along `parameter`, the matched covariances, and on the data's own
        axes the explained share and what was removed. Doubts are raised as warnings,
        and kept in the attribute `warnings`.

    Examples:
        The departures are simulated with Q = 1 and R = 4.

        >>> import jax
        >>> import numpy as np
        >>> import xarray
        >>> from jaxobs import matching, xr
        >>> model = matching.ErrorModel([[0.9]], [[1.0]], [[1.0]], [[1.0]])
        >>> record = model.simulate([1.0, 4.0], jax.random.key(0), 4000)
        >>> departures = xarray.DataArray(np.asarray(record), dims=("time", "station"))
        >>> result = xr.match_covariances(departures, model)
        >>> print(result["parameter"].values, result["estimate"].values.round())
        ['Q1' 'R1'] [1. 4.]
    """
    removal_options = {
        name: options[name] for name in REMOVAL_OPTIONS if name in options
    }
    fewest_values = Removal.of(_ANY_LENGTH, **removal_options).fewest_values
    series = as_series(departures, time, by, fewest_values)
    steps = len(series.departures)
    if states is not None:
        check_choice("states", states, ("filtered", "smoothed"))

    with jax.enable_x64(True):
        if model is None:
            if lengths or simulations or len(removal_options) < len(options):
                raise TypeError(
                    "With no `model`, the only options of the fit are "
                    f"{REMOVAL_OPTIONS}."
                )
            first = first_model(series.departures, **removal_options)
            dataset = first_model_dataset(first, series)
            notes = first_model_notes(first)
            model = first.model
            parameters = np.ones(2)  # Its terms are Q and R as fitted.
        else:
            model = _model_for_series(model, series)
            key = checked_key(options.pop("key", jax.random.key(seed)))
            if np.isnan(series.departures).any() or not model.is_stationary:
                options = {"method": "monte-carlo"} | options
            dataset, notes = _fit_model(
                model, series, lengths, simulations, key, options
            )
            parameters = dataset["admissible"].values
        if states is not None:
            removal = Removal.of(steps, **removal_options)
            dataset.update(states_dataset(states, model, parameters, series, removal))

    report = Report()
    for reason, count in series.dropped.items():
        report.note("match", f"Left out {count:,} departures: {reason}.")
    report.note("match", *notes)
    dataset.attrs = result_attributes("Error covariances by covariance matching") | {
        "steps": steps,
        "options": json.dumps(options, default=lambda x: np.asarray(x).tolist()),
        "seed": seed,
        "dropped": json.dumps(series.dropped),
        "warnings": report.finish(),
    }
    return xarray.DataTree(with_long_names(dataset))


def _model_for_series(model: Any, series: Series) -> ErrorModel:
    """Return the model in float64, built if need be, and checked against the series."""
    if callable(model):
        model = model(series.summary())
    if not isinstance(model, ErrorModel):
        raise TypeError(
            f"`model` must be or give an ErrorModel, got {type(model).__name__}."
        )
    if model.num_series != len(series.kept):
        raise ValueError(
            f"The model has {model.num_series} series, and the departures have "
            f"{len(series.kept)} with enough data, of {series.layout.size}. To build "
            "the model for just those, pass a function as `model`."
        )
    return jax.tree.map(lambda leaf: leaf.astype(jnp.float64), model)


def _fit_model(
    model: ErrorModel,
    series: Series,
    lengths: Sequence[int],
    simulations: int,
    key: jax.Array,
    options: dict[str, Any],
) -> tuple[xarray.Dataset, list[str]]:
    """Return the fit of a model that was given, and the doubts about it."""
    fit_key, simulation_key = jax.random.split(key)
    lengths = _checked_lengths(lengths, model, len(series.departures))
    fit_record = partial(fit, key=fit_key, **options)
    match = fit_record(model, series.departures)
    dataset = match_dataset(match, model, series)
    if simulations:
        refits = match.monte_carlo(model, simulation_key, simulations)
        dataset["simulated_standard_error"] = variable(
            "parameter",
            refits.standard_error,
            "spread of the fits to simulated records",
        )
        dataset["simulated_p_value"] = float(refits.p_value)
    if lengths:
        by_length = _fit_by_length(fit_record, match, model, series.departures, lengths)
        dataset = dataset.merge(by_length)
    return dataset, match_notes(match, dataset)


def _checked_lengths(
    lengths: Sequence[int], model: ErrorModel, steps: int
) -> list[int]:
    """Return the lengths in ascending order, each once."""
    distinct = sorted(set(np.atleast_1d(lengths).tolist()))
    if distinct and model.steps is not None:
        raise ValueError("`lengths` needs a model that does not vary in time.")
    if not all(isinstance(n, int) and 0 < n <= steps for n in distinct):
        raise ValueError(f"`lengths` must be whole, from 1 to {steps}, got {lengths}.")
    return distinct


def _fit_by_length(
    fit_record: Callable[[ErrorModel, np.ndarray], Match],
    whole_fit: Match,
    model: ErrorModel,
    record: np.ndarray,
    lengths: Sequence[int],
) -> xarray.Dataset:
    """Fit the record's first so many steps, for each of the `lengths`."""

    def fit_first(steps: int) -> Match:
        """Fit the first steps, without any series that has yet to begin."""
        if steps == len(record):
            return whole_fit
        shortened = record[:steps]
        count = (~np.isnan(shortened)).sum(axis=0)
        if (count >= whole_fit._removal.fewest_values).all():
            return fit_record(model, shortened)
        # Under `jit` such a series is left out and flagged, and raises no error.
        return jax.jit(fit_record)(model, shortened)

    fits = [fit_first(steps) for steps in lengths]
    columns = {
        "estimate_by_length": [match.parameters for match in fits],
        "standard_error_by_length": [match.standard_error for match in fits],
        "flags_by_length": [match.flags for match in fits],
    }
    dims = "length", "parameter"
    return xarray.Dataset(
        {name: (dims, np.array(values)) for name, values in columns.items()},
        {"length": ("length", lengths, {"long_name": "steps of the record used"})},
    )
