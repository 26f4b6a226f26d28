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
from jaxobs.matching._removal import REMOVED, Removal
from jaxobs.xr._common import Report
from jaxobs.xr._matching._first_model import first_model_dataset, first_model_notes
from jaxobs.xr._matching._result import as_dataset, notes_on
from jaxobs.xr._matching._series import Series, as_series
from jaxobs.xr._matching._states import states_dataset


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
    """Estimate Q and R by covariance matching, and test the result.

    Args:
        departures: Data minus a free run of the model, with a time dimension and any
            others; or a dataset of `observed` and `background`, on a grid or along
            `obs`. Times must be a whole number of the model's steps apart.
        model: Its series are the cells that have data, in the array's order, or the
            groups of `by`, sorted. Or a function that builds it from a dataset of those
            series' coordinates and `variance`. By default, `matching.first_model`
            learns one from the departures.
        time: The name of the time axis. By default "time", "cycle" or "year".
        by: Along `obs`, the columns that tell series apart. By default, type, platform,
            channel, position and level.
        states: Also estimate the model's error at each time, by the Kalman filter or
            smoother with the fitted Q and R.
        lengths: Also fit the record's first so many steps, for each of these.
        simulations: Also find the errors, and the residual test, from so many refits.
        seed: For those, and for the Monte Carlo that gaps or a varying model call for.
        **options: For `matching.fit`.

    Returns:
        The estimates along `parameter`, the matched covariances, and on the data's own
        axes the explained share and what was removed. Doubts are raised as warnings,
        and kept in the attribute `warnings`.
    """
    removed = {name: options[name] for name in REMOVED if name in options}
    series = as_series(departures, time, by, Removal.of(2**31, **removed).fewest)
    steps = len(series.departures)
    if states is not None:
        check_choice("states", states, ("filtered", "smoothed"))
    with jax.enable_x64(True):
        if model is None:
            if lengths or simulations or len(removed) < len(options):
                raise TypeError(
                    f"With no `model`, the only options of the fit are {REMOVED}."
                )
            first = first_model(series.departures, **removed)
            model, parameters = first.model, np.ones(2)
            dataset, notes = (
                first_model_dataset(first, series),
                first_model_notes(first),
            )
        else:
            model = _in_float64(model, series)
            key = checked_key(options.pop("key", jax.random.key(seed)))
            if np.isnan(series.departures).any() or not model.is_stationary:
                options = {"method": "monte-carlo"} | options
            dataset, notes = _matched(model, series, lengths, simulations, key, options)
            parameters = dataset["admissible"].values
        if states is not None:
            removal = Removal.of(steps, **removed)
            dataset.update(states_dataset(states, model, parameters, series, removal))
    report = Report()
    dropped = [
        f"Left out {n:,} departures: {why}." for why, n in series.dropped.items()
    ]
    report.note("match", *dropped, *notes)
    settings = json.dumps(options, default=lambda value: np.asarray(value).tolist())
    dataset.attrs = result_attributes("Error covariances by covariance matching") | {
        "steps": steps,
        "options": settings,
        "seed": seed,
        "dropped": json.dumps(series.dropped),
        "warnings": report.finish(),
    }
    return xarray.DataTree(with_long_names(dataset))


def _matched(
    model: ErrorModel,
    series: Series,
    lengths: Sequence[int],
    simulations: int,
    key: jax.Array,
    options: dict[str, Any],
) -> tuple[xarray.Dataset, list[str]]:
    """Return the fit of a model that was given, and the doubts about it."""
    key, second_key = jax.random.split(key)
    lengths = _checked(lengths, model, len(series.departures))
    match = fit(model, series.departures, key=key, **options)
    dataset = as_dataset(match, model, series)
    if simulations:
        refits = match.monte_carlo(model, second_key, simulations)
        name = {"long_name": "spread of the fits to simulated records"}
        spread = "parameter", np.asarray(refits.standard_error), name
        dataset["simulated_standard_error"] = spread
        dataset["simulated_p_value"] = float(refits.p_value)
    if lengths:
        dataset = dataset.merge(_by_length(match, model, series, lengths, key, options))
    return dataset, notes_on(match, dataset)


def _in_float64(model: Any, series: Series) -> ErrorModel:
    if callable(model):
        model = model(series.described())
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


def _checked(lengths: Sequence[int], model: ErrorModel, steps: int) -> list[int]:
    found = sorted(set(np.atleast_1d(lengths).tolist()))
    if found and model.steps is not None:
        raise ValueError("`lengths` needs a model that does not vary in time.")
    if not all(isinstance(n, int) and 0 < n <= steps for n in found):
        raise ValueError(f"`lengths` must be whole, from 1 to {steps}, got {lengths}.")
    return found


def _by_length(
    match: Match,
    model: ErrorModel,
    series: Series,
    lengths: Sequence[int],
    key: jax.Array,
    options: dict[str, Any],
) -> xarray.Dataset:
    def first(steps: int) -> Match:
        record, run = series.departures[:steps], partial(fit, key=key, **options)
        # Under `jit` a series that has yet to begin is left out and flagged.
        begun = (~np.isnan(record)).sum(axis=0) >= match._removal.fewest
        return (run if begun.all() else jax.jit(run))(model, record)

    fits = [match if n == len(series.departures) else first(n) for n in lengths]
    fields = {
        "estimate": "parameters",
        "standard_error": "standard_error",
        "flags": "flags",
    }
    return xarray.Dataset(
        {
            f"{name}_by_length": (
                ("length", "parameter"),
                np.array([getattr(each, field) for each in fits]),
            )
            for name, field in fields.items()
        },
        {"length": ("length", lengths, {"long_name": "steps of the record used"})},
    )
