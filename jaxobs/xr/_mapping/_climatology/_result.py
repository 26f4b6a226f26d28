"""The datasets that make up a climatology."""

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.analysis._result import is_known
from jaxobs.geometry import Status
from jaxobs.io._datasets import AXES, departures_dataset, describe
from jaxobs.xr._mapping._climatology._model import Model, Parameters, Profile
from jaxobs.xr._mapping._climatology._stages import Maps, Stages
from jaxobs.xr._mapping._domain import Domain
from jaxobs.xr._mapping._errors import MapErrors
from jaxobs.xr._mapping._result import analysis_fields, positions_of, units_of

_LONG_NAMES = {
    "length": "correlation length",
    "vertical_length": "vertical correlation length",
    "variance": "open-water background variance",
    "noise": "variance of independent observation errors",
    "offset_variance": "variance of the offset that a cruise or float shares",
}


def assemble(
    stages: Stages,
    maps: Maps,
    withheld: tuple[NDArray, ...] | None,
    status: NDArray,
    axes: dict[str, list],
    domain: Domain,
) -> dict[str, xarray.Dataset]:
    """`axes` are the leading ones: the keys, and then the depth if there is one."""
    model, fields = stages.model, maps.fields
    data, sizes = model.samples.data, [len(each) for each in axes.values()]

    def shaped(field: NDArray) -> NDArray:
        return np.broadcast_to(field, fields.increment.shape).reshape(
            *sizes, *domain.sea.shape
        )

    errors = None
    if model.error_method != "none":
        errors = MapErrors(
            shaped(fields.variance), shaped(fields.prior), model.error_method, []
        )
    root = analysis_fields(
        shaped(fields.increment),
        shaped(maps.background),
        errors,
        data,
        domain,
        tuple(axes),
    )
    if errors:  # A season that only the other seasons inform is known all the same.
        known = np.asarray(is_known(shaped(fields.variance / maps.uninformed)))
        about = {"long_name": "analysis where data at least halve its error variance"}
        root["analysis_masked"] = root["analysis"].where(known).assign_attrs(about)
    masks = model.seas.masks if "depth" in axes else model.seas.masks[0]
    root["mask"] = (
        root["analysis"].dims[-masks.ndim :],
        masks.astype(np.int8),
        root["mask"].attrs,
    )
    used = status == Status.USED
    member = used[None] if stages.member is None else stages.member & used
    counts = [
        np.bincount(model.samples.level[own], minlength=len(model.seas.levels))
        for own in member
    ]
    root["count"] = (
        tuple(axes),
        np.reshape(counts, sizes),
        {"long_name": "observations used"},
    )
    for name, values in axes.items():
        values = np.array(values, object if isinstance(values[0], str) else None)
        root.coords[name] = name, values, AXES.get(name, {"long_name": name})

    parameters = _parameters(model, maps.parameters, domain)
    if "depth" not in axes:
        parameters = parameters.isel(depth=0)
    obs = _departures(stages, maps, withheld, status, domain)
    # A group inherits the root's axes, so it cannot use their names.
    obs = obs.rename({name: f"observation_{name}" for name in axes if name in obs})
    return {"/": root, "obs": obs, "parameters": parameters}


def _departures(
    stages: Stages,
    maps: Maps,
    withheld: tuple[NDArray, ...] | None,
    status: NDArray,
    domain: Domain,
) -> xarray.Dataset:
    model, fields, data = stages.model, maps.fields, stages.model.samples.data
    noises = (
        model.at_rows(maps.parameters[-1], x) for x in ("noise", "offset_variance")
    )
    influence, residual, score = map(stages.own, fields.left_out.transpose(1, 0, 2))
    values = {
        "observed": data.values,
        "background": model.see(maps.background) + maps.unseen,
        "analysis": stages.predicted(maps),
        "error_variance": stages.at_rows(fields.variance),
        "assigned_variance": np.add(*noises),
        "influence": influence,
        "loo_residual": residual,
        "outlier_score": score,
    }
    if withheld is not None:
        fold, residual, variance = withheld
        score = residual / np.sqrt(variance)
        values |= {"fold": fold, "withheld_residual": residual, "withheld_score": score}
    positions = positions_of(data, domain)
    return departures_dataset(values, status, positions, data.metadata, units_of(data))


def _parameters(
    model: Model, stages: list[Parameters], domain: Domain
) -> xarray.Dataset:
    """The last stage's; and the one before's, as `background_length` and so on."""
    data, dataset = model.samples.data, xarray.Dataset()
    units = {
        "length": "km" if domain.grid.frame.spherical else None,
        "vertical_length": "m",
    }
    for prefix, parameters in zip(("", "background_"), stages[::-1], strict=False):
        if data.noise is not None:
            known = np.isfinite(data.noise)
            sums = (
                np.bincount(model.samples.level[known], x, len(model.seas.levels))
                for x in (data.noise[known], None)
            )
            total, count = sums
            parameters = parameters | {
                "noise": Profile(total / np.where(count, count, np.nan))
            }
        for name in (name for name in _LONG_NAMES if name in parameters):
            kind = (
                (name, units[name]) if name in units else ("variance", units_of(data))
            )
            attributes = describe(kind[0], _LONG_NAMES[name], kind[1])
            dataset[prefix + name] = "depth", parameters[name].value, attributes
            for end, values in zip(
                ("low", "high"), parameters[name].interval() or (), strict=False
            ):
                title = f"{_LONG_NAMES[name]}, {end} end of 95% interval"
                dataset[f"{prefix}{name}_{end}"] = (
                    "depth",
                    values,
                    attributes | {"long_name": title},
                )
    fitted = [name for name, each in stages[-1].items() if each.log_error is not None]
    dataset.attrs = {
        "fit": "likelihood" if fitted else "none",
        "fitted": " ".join(fitted),
        "error_method": model.error_method,
    } | model.description()
    return dataset
