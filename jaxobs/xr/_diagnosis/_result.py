"""The datasets that make up a diagnosis."""

import json
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.estimate import Flag, VarianceEstimate
from jaxobs.io._datasets import (
    ESTIMATORS,
    GroupKeys,
    result_attributes,
    with_long_names,
)
from jaxobs.xr._common import in_order
from jaxobs.xr._diagnosis import _curves
from jaxobs.xr._diagnosis._tally import Tally

LONG_NAMES = {
    "count": "observations used",
    "outliers": "observations rejected for the size of their departure",
    "blocks": "what the intervals take as independent",
    "assigned_variance": "mean observation error variance assigned",
    "spread_variance": "mean variance of the background ensemble",
    "true_variance": "mean square of observation minus truth",
    "signal_freedom": "degrees of freedom for signal, from the analyses' spread",
    "background_departure_mean": "mean of O-B",
    "background_departure_std": "standard deviation of O-B",
    "analysis_departure_mean": "mean of O-A",
    "analysis_departure_std": "standard deviation of O-A",
    "cost_ratio": "share of 2 Jmin, for each observation: 1 if B and R are right",
    "desroziers_background": "background error variance, by Desroziers",
    "desroziers_analysis": "analysis error variance, by Desroziers",
    "hollingsworth_lonnberg_background": "background error variance, by the fit",
    "hollingsworth_lonnberg_length": "background error correlation length",
    "hollingsworth_lonnberg_spread": "range of the models' observation error variances",
    "hollingsworth_lonnberg_model": "correlation model that fits best",
} | {
    name: f"observation error variance, by {title}"
    for name, title in ESTIMATORS.items()
}
_OTHER_NAMES = {
    "row": "channel",
    "column": "channel",
    "distance": "mean distance of the bin's pairs",
    "lag": "mean time between the bin's pairs",
    "pairs": "pairs in the bin",
    "upper_edge": "upper edge of the bin",
    "model": "correlation model",
    "observation_variance": "observation error variance, by each model",
    "background_variance": "background error variance, by each model",
    "length": "background error correlation length, by each model",
} | {
    f"{name}_{end}": f"{end} end of the 95% interval"
    for name in ("departure", "desroziers", "observation")
    for end in ("low", "high")
}
_FLAGS = {
    "long_name": "reasons for doubt",
    "flag_masks": np.array(list(Flag), np.int32),
    "flag_meanings": " ".join(str(flag.name).lower() for flag in Flag),
}
# Cutting this much off a normal distribution takes 8% of its variance.
_MOST_OUTLIERS = 0.01


def assemble(tally: Tally, remove_mean: bool) -> dict[str, xarray.Dataset]:
    """The result's datasets, by their paths."""
    keys, order = list(tally.groups), np.array(in_order(tally.groups))
    fits = _curves.fitted_models(tally, remove_mean)
    in_space, in_time = (
        _curves.covariances(each, len(keys), remove_mean) if each else {}
        for each in (tally.distances, tally.lags)
    )
    root = _root(tally, fits, in_space, remove_mean).isel(group=order)
    names = [
        name
        for column, name in enumerate(tally.keys)
        if any(key[column] is not None for key in keys)
    ]
    for name in names:
        if name in root.variables or name in ("group", "bin", "model", "row", "column"):
            raise ValueError(f"Cannot group by `{name}`: the result uses that name.")
        column = list(tally.keys).index(name)
        root[name] = "group", key_column([keys[group][column] for group in order])
    root = root.set_coords(names).assign_attrs(
        result_attributes("Error statistics from departures"),
        by=str(GroupKeys({name: tally.keys[name] for name in names})),
        mean_removed=int(remove_mean),
        files=tally.files,
        dropped=json.dumps(dict(tally.dropped)),
    )
    if "cost" in tally.attributes:
        root.attrs["cost_per_observation"] = np.divide(*tally.attributes["cost"])

    datasets = {"/": root}
    if tally.distances and tally.geometry:
        units = "km" if tally.geometry[0] else None
        found = _curves.binned_dataset(
            in_space, tally.distances.edges, order, "distance", units
        )
        if found is not None:
            datasets["in_space"] = _curves.with_models(found, fits, order)
    if found := _curves.binned_dataset(in_time, tally.lags.edges, order, "lag", "h"):
        datasets["in_time"] = found
    instruments = list(tally.instruments)
    matrices = (
        _matrices(tally, instruments[k], names, remove_mean)
        for k in in_order(instruments)
    )
    datasets |= {f"channels_{k}": x for k, x in enumerate(filter(None, matrices), 1)}
    return {path: with_long_names(x, _OTHER_NAMES) for path, x in datasets.items()}


def _root(
    tally: Tally, fits: dict[int, Any], in_space: _curves.Curves, remove_mean: bool
) -> xarray.Dataset:
    groups = range(len(tally.groups))
    found = tally.variances.estimates(len(groups), remove_mean)
    found["outliers"] = np.array([tally.outliers[key] for key in tally.groups])
    doubts = (
        found.pop("biased") * Flag.BIASED
        + found.pop("gross") * Flag.GROSS
        + found.pop("drifts") * Flag.DRIFT
        + (found["outliers"] > _MOST_OUTLIERS * found["count"]) * Flag.TAILS_CUT
    )

    def fitted(pick: Any, none: Any = np.nan) -> NDArray:
        return np.array(
            [pick(fits[group]) if group in fits else none for group in groups]
        )

    def fitted_estimate(name: str) -> VarianceEstimate:
        nothing = enumerate([np.nan] * 4 + [0, 0])
        fields: Any = [
            fitted(lambda fit, k=k: getattr(fit, name)[k], x) for k, x in nothing
        ]
        return VarianceEstimate(*fields)

    observation, background, analysis = found["desroziers"]
    alike = _curves.correlated(in_space, len(groups)) * Flag.SHAPES_ALIKE
    separated = fitted_estimate("observation")
    mixed = tally.cycles_guessed * Flag.SHAPES_ALIKE
    mixed |= np.isin(groups, [*tally.without_levels & fits.keys()]) * Flag.NO_LEVELS
    found |= {
        "desroziers": observation._replace(flags=observation.flags | alike),
        "desroziers_background": _widened(
            background, fitted_estimate("background"), found["blocks"]
        ),
        "desroziers_analysis": analysis,
        "hollingsworth_lonnberg": separated._replace(flags=separated.flags | mixed),
        "hollingsworth_lonnberg_background": fitted_estimate("background"),
        "hollingsworth_lonnberg_length": fitted_estimate("length"),
        "hollingsworth_lonnberg_spread": fitted(lambda fit: fit.model_spread),
    }
    if fits:
        found["hollingsworth_lonnberg_model"] = fitted(
            lambda fit: _curves.MODELS[fit.best], ""
        )
    dataset = xarray.Dataset()
    for name, long_name in LONG_NAMES.items():
        if isinstance(values := found.get(name), VarianceEstimate):
            flags = (values.flags | doubts) * np.isfinite(values.variance)
            dataset.update(
                variables_of(name, long_name, values._replace(flags=flags), ("group",))
            )
        elif values is not None and (
            values.dtype.kind != "f" or np.isfinite(values).any()
        ):
            dataset[name] = "group", values, {"long_name": long_name}
    if "assigned_variance" not in dataset:
        about = {"long_name": LONG_NAMES["assigned_variance"]}
        dataset["assigned_variance"] = "group", found["assigned_variance"], about
    return dataset


def _widened(own: VarianceEstimate, fitted: VarianceEstimate, blocks: NDArray) -> Any:
    """A cycle's boxes share background errors, which only a model can allow for."""
    shift, sound = own.variance - fitted.variance, blocks == "cycles"
    wider = {
        "standard_error": np.maximum(own.standard_error, fitted.standard_error),
        "low": np.minimum(own.low, fitted.low + shift),
        "high": np.maximum(own.high, fitted.high + shift),
    }
    return own._replace(
        **{k: np.where(sound, getattr(own, k), x) for k, x in wider.items()}
    )


def variables_of(
    name: str, long_name: str, estimate: Any, dims: tuple
) -> dict[str, tuple]:
    value, error, low, high, count, flags = map(np.asarray, estimate)
    if not np.isfinite(value).any():
        return {}
    kind = "" if name.endswith(("ratio", "length")) else "_" + estimate._fields[0]
    return {
        name + kind: (dims, value, {"long_name": long_name}),
        f"{name}_standard_error": (dims, error, {"long_name": "standard error"}),
        f"{name}_low": (dims, low, {"long_name": "low end of the 95% interval"}),
        f"{name}_high": (dims, high, {"long_name": "high end of the 95% interval"}),
        f"{name}_count": (dims, count, {"long_name": "values behind the estimate"}),
        f"{name}_flags": (dims, flags.astype(np.int32), _FLAGS),
    }


def _matrices(
    tally: Tally, key: tuple, names: list[str], remove_mean: bool
) -> xarray.Dataset | None:
    instrument, dataset = tally.instruments[key], xarray.Dataset()
    for name, found in instrument.estimates(remove_mean).items():
        long_name = LONG_NAMES[name].replace("variance", "covariance")
        dataset.update(variables_of(name, long_name, found, ("row", "column")))
    if not dataset:
        return None
    own = dict(zip(tally.keys, key, strict=True))
    dataset.attrs["key"] = json.dumps({n: own[n] for n in names if n != "channel"})
    if total := tally.attributes.get("total_channels", {}).get(own.get("platform")):
        dataset.attrs["total_channels"] = total
    channels = key_column(instrument.channels.tolist())
    return dataset.assign_coords(row=channels, column=channels)


def key_column(values: list) -> NDArray:
    if any(isinstance(value, str) for value in values):
        return np.array(
            ["" if value is None else str(value) for value in values], object
        )
    numbers = np.array(values, float)
    return numbers.astype(int) if (numbers % 1 == 0).all() else numbers
