"""A covariance match as a CF dataset, and the doubts about it in words."""

import numpy as np
import xarray

from jaxobs._stats import Estimate, Flag
from jaxobs.io._datasets import describe
from jaxobs.matching import ErrorModel, Match
from jaxobs.xr._matching._series import Series
from jaxobs.xr._matching._variables import (
    EXPLAINED_SHARE,
    cell_variable,
    uncertainty_variables,
    variable,
)

Variables = dict[str, xarray.Variable]

_NOTES_BY_FLAG = {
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
_MOST_NAMED = 5  # A note names no more parameters than this.
_MOST_WHITENESS_LAGS = 5
_SIGNIFICANT_P_VALUE = 1e-3


def match_dataset(match: Match, model: ErrorModel, series: Series) -> xarray.Dataset:
    """Return a fit, and the checks of it, with the labels of the data."""
    dataset = xarray.Dataset(coords=series.layout.coords).assign_coords(
        parameter=list(match.names), statistic=list(match.labels)
    )
    dataset.update(_parameter_variables(match))
    dataset.update(_resolution_variables(match))
    dataset.update(_covariance_variables(match, series))

    def add_map(
        name: str, estimate: Estimate, long_name: str, units: str | None
    ) -> None:
        """Add an estimate for each series, and its error, on the data's own axes."""
        leading_dims = ("period",) if estimate.value.ndim > 1 else ()
        attributes = describe(name, long_name, units)
        dataset[name] = series.lay_out(estimate.value, attributes, leading_dims)
        error = f"{name}_standard_error"
        attributes = describe(error, f"standard error of {name}", units)
        dataset[error] = series.lay_out(
            estimate.standard_error, attributes, leading_dims
        )

    add_map("explained_share", match.explained_share, EXPLAINED_SHARE, "1")
    if series.observed is not None:
        add_map(
            "cross_covariance",
            match.cross_covariance(series.observed),
            "covariance of the true signal with the model's error",
            series.variance_units.get("units"),
        )
    removal = match._removal
    if model.is_stationary and removal.mean:
        if removal.periods:
            attributes = {"long_name": "period, in steps"}
            dataset.coords["period"] = "period", list(removal.periods), attributes
        for name, term in match.systematic(model).departures._asdict().items():
            if term is not None:
                rate = " per step" if name == "trend" else ""
                add_map(name, term, f"{name} of data minus model{rate}", series.units)
    dataset["whiteness_p_value"] = variable(
        (),
        _whiteness_p_value(match, model, len(series.departures)),
        "test that a Kalman filter's innovations are white",
    )
    return dataset


def _parameter_variables(match: Match) -> Variables:
    """Return the estimates with their errors, and the test of the cost."""
    return {
        "estimate": variable(
            "parameter", match.parameters, "weight of each term of Q, then of R"
        ),
        **uncertainty_variables(match),
        "admissible": variable(
            "parameter", match.admissible, "weights that make Q and R covariances"
        ),
        "covariance": variable(
            ("parameter", "other_parameter"),
            match.covariance,
            "covariance of the estimates",
        ),
        "count": variable((), match.count, "departures used"),
        "cost": variable((), match.cost, "weighted sum of squares at the minimum"),
        "freedom": variable((), match.freedom, "degrees of freedom of the cost"),
        "p_value": variable((), match.p_value, "chi-square test of the cost"),
    }


def _resolution_variables(match: Match) -> Variables:
    """Return what the data resolve, and what they do not."""
    resolution = match.resolution
    return {
        "rank": variable(
            (), resolution.rank, "combinations of parameters that the data resolve"
        ),
        "singular_value": variable(
            "combination", resolution.singular_values, "of the Green's functions"
        ),
        "null_space": variable(
            ("combination", "parameter"),
            resolution.null_space,
            "combinations not resolved, then zeros",
        ),
    }


def _covariance_variables(match: Match, series: Series) -> Variables:
    """Return the matched covariances, which have no `column` if they are diagonals."""
    dims = ("statistic", "row", "column")[: match.sample.ndim]
    units = series.variance_units
    return {
        "sample": variable(dims, match.sample, "sample covariance", **units),
        "fitted": variable(dims, match.fitted, "its expectation, as fitted", **units),
        "residual": variable(
            dims, match.residual, "their difference, in standard deviations"
        ),
        "cell": cell_variable(series.kept),
    }


def _whiteness_p_value(match: Match, model: ErrorModel, steps: int) -> float:
    """Test the innovations at as many lags as a record of that length can bear."""
    lags = min(_MOST_WHITENESS_LAGS, max(steps // 5, 1), steps - 2)
    return float(match.whiteness(model, lags).p_value) if lags else np.nan


def match_notes(match: Match, dataset: xarray.Dataset) -> list[str]:
    """Return a warning for each reason to doubt a fit."""
    flags = np.asarray(match.flags)
    names = np.array(match.names)
    notes = []
    if combinations := match.resolution.describe():
        notes.append(
            f"The data do not resolve {_first_few(combinations, '; ')}. Fix one "
            "parameter of each such combination, give it a prior, or match more "
            "covariances."
        )
    for flag, note in _NOTES_BY_FLAG.items():
        flagged_names = names[flags & flag != 0].tolist()
        if flagged_names:
            notes.append(note.format(_first_few(flagged_names, ", ")))
    if dataset["whiteness_p_value"] < _SIGNIFICANT_P_VALUE:
        notes.append(
            "A Kalman filter with these Q and R leaves innovations that are correlated "
            "in time. The transition matrix is wrong, or the errors have a memory."
        )
    return notes


def _first_few(items: list[str], separator: str) -> str:
    """Join the first few items into a text, and say how many more there are."""
    text = separator.join(items[:_MOST_NAMED])
    if len(items) > _MOST_NAMED:
        text += f" and {len(items) - _MOST_NAMED} more"
    return text
