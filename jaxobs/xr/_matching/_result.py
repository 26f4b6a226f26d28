"""A covariance match as a CF dataset, and the doubts about it in words."""

from typing import Any

import numpy as np
import xarray

from jaxobs._stats import Estimate, Flag
from jaxobs.io._datasets import describe
from jaxobs.matching import ErrorModel, Match
from jaxobs.xr._matching._series import Series

FLAGS = {
    "flag_masks": np.array(list(Flag), np.int32),
    "flag_meanings": " ".join(str(flag.name).lower() for flag in Flag),
}
_DOUBTS = {
    Flag.NEGATIVE: (
        "The variance is negative for {}. Within two standard errors of zero that is "
        "chance; beyond, the error model is wrong."
    ),
    Flag.AT_LIMIT: "The fit holds {} at zero, so the standard errors are only a guide.",
    Flag.NOT_CONVERGED: "The estimate of {} had not settled. Raise `reweightings`.",
    Flag.TOO_FEW: "There are too few departures to trust the intervals.",
    Flag.INCONSISTENT: (
        "The fitted covariances miss the sample's by more than chance allows, so the "
        "error model is wrong and the standard errors too small. See `residual`."
    ),
}
_MOST_NAMED, _SIGNIFICANT = 5, 1e-3


def as_dataset(match: Match, model: ErrorModel, series: Series) -> xarray.Dataset:
    dataset = xarray.Dataset(coords=series.layout.coords)
    dataset = dataset.assign_coords(
        parameter=list(match.names), statistic=list(match.labels)
    )

    def add(name: str, dims: Any, values: Any, long_name: str, **more: Any) -> None:
        dataset[name] = dims, np.asarray(values), {"long_name": long_name} | more

    def add_map(name: str, found: Estimate, long_name: str, units: str | None) -> None:
        lead = ("period",) * (found.value.ndim - 1)
        for label, values, words in (
            (name, found.value, long_name),
            (
                f"{name}_standard_error",
                found.standard_error,
                f"standard error of {name}",
            ),
        ):
            dataset[label] = (
                *series.laid_out(values, lead),
                describe(label, words, units),
            )

    one, two = "parameter", ("parameter", "other_parameter")
    add("estimate", one, match.parameters, "weight of each term of Q, then of R")
    add("standard_error", one, match.standard_error, "standard error of the estimate")
    add("low", one, match.low, "low end of the 95% interval")
    add("high", one, match.high, "high end of the 95% interval")
    add("flags", one, match.flags, "reasons for doubt", **FLAGS)
    add("admissible", one, match.admissible, "weights that make Q and R covariances")
    add("covariance", two, match.covariance, "covariance of the estimates")
    add("count", (), match.count, "departures used")
    add("cost", (), match.cost, "weighted sum of squares at the minimum")
    add("freedom", (), match.freedom, "degrees of freedom of the cost")
    add("p_value", (), match.p_value, "chi-square test of the cost")

    resolution = match.resolution
    add("rank", (), resolution.rank, "combinations of parameters that the data resolve")
    for name, values, words in (
        ("singular_value", resolution.singular_values, "of the Green's functions"),
        ("null_space", resolution.null_space, "combinations not resolved, then zeros"),
    ):
        add(name, ("combination", "parameter")[: values.ndim], values, words)

    # Short series are left out, so these axes need not be the data's own `series`.
    matrix = ("statistic", "row", "column")[: match.sample.ndim]
    squared = series.squared_units
    add("sample", matrix, match.sample, "sample covariance", **squared)
    add("fitted", matrix, match.fitted, "its expectation, as fitted", **squared)
    add("residual", matrix, match.residual, "their difference, in standard deviations")
    add("cell", "row", series.kept, "place of each series in the flattened data")

    words = "share of the departures' variance that is model error"
    add_map("explained_share", match.explained_share, words, "1")
    if series.observed is not None:
        words = "covariance of the true signal with the model's error"
        found = match.cross_covariance(series.observed)
        add_map("cross_covariance", found, words, squared.get("units"))
    if model.is_stationary and match._removal.mean:
        terms = match.systematic(model).departures
        if match._removal.periods:
            in_steps = {"long_name": "period, in steps"}
            dataset.coords["period"] = "period", list(match._removal.periods), in_steps
        for name, found in terms._asdict().items():
            if found is not None:
                each = " per step" if name == "trend" else ""
                add_map(name, found, f"{name} of data minus model{each}", series.units)
    lags = min(5, max(len(series.departures) // 5, 1), len(series.departures) - 2)
    white = match.whiteness(model, lags).p_value if lags else np.nan
    add(
        "whiteness_p_value",
        (),
        white,
        "test that a Kalman filter's innovations are white",
    )
    return dataset


def notes_on(match: Match, dataset: xarray.Dataset) -> list[str]:
    flags, names = np.asarray(match.flags), np.array(match.names)
    notes = []
    if combinations := match.resolution.describe():
        notes.append(
            f"The data do not resolve {_some(combinations, '; ')}. Fix one parameter "
            "of each such combination, give it a prior, or match more covariances."
        )
    for flag, words in _DOUBTS.items():
        if (marked := names[flags & flag != 0]).size:
            notes.append(words.format(_some(marked.tolist(), ", ")))
    if dataset["whiteness_p_value"] < _SIGNIFICANT:
        notes.append(
            "A Kalman filter with these Q and R leaves innovations that are correlated "
            "in time. The transition matrix is wrong, or the errors have a memory."
        )
    return notes


def _some(items: list[str], separator: str) -> str:
    more = len(items) - _MOST_NAMED
    return separator.join(items[:_MOST_NAMED]) + (
        f" and {more} more" if more > 0 else ""
    )
