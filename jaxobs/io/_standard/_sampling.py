"""The rows of a variable in any of CF's layouts, and what lies at each of them.

A table, a grid, padded profiles and ragged arrays all come down to one thing: for each
dimension of the file, the index along it of every row.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

# Copernicus In Situ and OceanSITES give each time its position along these dimensions.
_ALONG_TIME = ("LATITUDE", "LONGITUDE", "POSITION")
_NOWHERE = -1  # The index of a row that has no place along a dimension.


class Sampling:
    """Where each of a variable's values lies along the dimensions of its dataset.

    Each value is one row. In CF's ragged arrays, the *samples* of all the *instances*,
    such as the levels of all the casts, lie along one dimension. A count for each
    instance, or an index for each sample, says which belong together.

    Attributes:
        dims: The variable's dimensions.
        shape: Their sizes.
    """

    def __init__(
        self, dataset: xarray.Dataset, sizes: Mapping[Any, int], source: str
    ) -> None:
        self.dims = tuple(sizes)
        self.shape = tuple(sizes.values())
        self._kept: NDArray | None = None
        # For each dimension, the rows' index along it. It broadcasts to `shape`.
        indices = np.indices(self.shape, sparse=True)
        self._indices = dict(zip(sizes, indices, strict=True))
        while self._follow_ragged_arrays(dataset, source):
            pass
        for dim, size in dataset.sizes.items():
            if dim in _ALONG_TIME and "TIME" in sizes and size == sizes["TIME"]:
                self._indices.setdefault(dim, self._indices["TIME"])
            elif size == 1:
                self._indices.setdefault(dim, np.zeros((1,) * len(sizes), int))

    @property
    def count(self) -> int:
        """Return the number of rows."""
        return math.prod(self.shape) if self._kept is None else int(self._kept.sum())

    def reaches(self, variable: xarray.Variable) -> bool:
        """Say whether a variable has one value for each row."""
        return set(variable.dims) <= set(self._indices)

    def keep(self, rows: NDArray) -> None:
        """Leave out the rows at which `rows` is false."""
        self._kept = None if rows.all() else rows

    def take(self, variable: xarray.Variable) -> NDArray:
        """Return a variable's value at each row."""
        values = variable.values
        if variable.dims != self.dims:
            indices = [self._indices[dim] for dim in variable.dims]
            values = values[tuple(indices)] if values.size else np.nan
            if any((index == _NOWHERE).any() for index in indices):
                nowhere = (np.array(np.broadcast_arrays(*indices)) == _NOWHERE).any(0)
                values = _with_gaps(np.asarray(values), nowhere)
            values = np.broadcast_to(values, self.shape)
        return values.ravel() if self._kept is None else values.ravel()[self._kept]

    def _follow_ragged_arrays(self, dataset: xarray.Dataset, source: str) -> bool:
        """Reach one more dimension through a count or an index, if any leads there."""
        counts = {
            str(variable.attrs["sample_dimension"]): variable
            for variable in dataset.variables.values()
            if variable.attrs.get("sample_dimension") in dataset.dims
            and variable.ndim == 1
        }
        for dim, count in counts.items():
            if dim in self._indices and count.dims[0] not in self._indices:
                self._follow_counts(dim, counts, dataset.sizes, source)
                return True
        for name, variable in dataset.variables.items():
            instances = variable.attrs.get("instance_dimension")
            is_new = instances in dataset.dims and instances not in self._indices
            if is_new and variable.ndim == 1 and self.reaches(variable):
                owners = np.nan_to_num(variable.values, nan=_NOWHERE).astype(int)
                if (owners >= dataset.sizes[instances]).any():
                    raise ValueError(f"{source}: {name!r} points beyond {instances!r}.")
                owners = np.append(owners.clip(_NOWHERE), _NOWHERE)
                self._indices[instances] = owners[self._indices[variable.dims[0]]]
                return True
        return False

    def _follow_counts(
        self,
        dim: str,
        counts: Mapping[str, xarray.Variable],
        sizes: Mapping[Any, int],
        source: str,
    ) -> None:
        """Find each row's instance, such as its cast, in a contiguous ragged array."""

        def lengths_along(samples: str) -> NDArray:
            """Return each instance's number of samples along a dimension."""
            lengths = np.nan_to_num(counts[samples].values).astype(int).clip(0)
            if lengths.sum() > sizes[samples]:
                raise ValueError(
                    f"{source}: its counts along {samples!r} add up to "
                    f"{lengths.sum():,}, and that dimension has {sizes[samples]:,}."
                )
            return lengths

        lengths = lengths_along(dim)
        rows = self._indices[dim]
        instance = np.searchsorted(lengths.cumsum(), rows, "right")
        instance = np.where(instance < lengths.size, instance, _NOWHERE)
        self._indices[counts[dim].dims[0]] = instance
        index_in_instance = rows - (lengths.cumsum() - lengths)[instance]
        # The World Ocean Database gives each variable a sample dimension of its own.
        for other, count in counts.items():
            if other not in self._indices and count.dims == counts[dim].dims:
                other_lengths = lengths_along(other)
                is_same_length = (other_lengths == lengths)[instance] & (
                    instance != _NOWHERE
                )
                starts = other_lengths.cumsum() - other_lengths
                self._indices[other] = np.where(
                    is_same_length, starts[instance] + index_in_instance, _NOWHERE
                )


def _with_gaps(values: NDArray, gaps: NDArray) -> NDArray:
    """Return the values with the missing value of their type at the `gaps`."""
    if values.dtype.kind == "M":
        return np.where(gaps, np.datetime64("NaT", "s"), values)
    if values.dtype.kind in "OSU":
        return np.where(gaps, "", values.astype(object))
    return np.where(gaps, np.nan, values)


def is_ragged_index(variable: xarray.Variable | xarray.DataArray) -> bool:
    """Say whether a variable is the count or the index of a ragged array."""
    return not {"sample_dimension", "instance_dimension"}.isdisjoint(variable.attrs)
