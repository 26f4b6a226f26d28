"""What jaxobs writes follows the CF conventions, and what it once wrote still opens."""

import warnings

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose

from jaxobs import io, plot, xr
from jaxobs.io._datasets._results import FORMAT_VERSION, read_result
from tests import stored, users_files

with warnings.catch_warnings(action="ignore"):
    from compliance_checker.suite import CheckSuite

SAMPLES = sorted(stored.DATA.glob("format_*/*.nc"))
FIGURES = {
    "single_map": plot.analysis_map,
    "climatology": plot.analysis_map,
    "diagnosis": plot.diagnosis,
    "error_maps": plot.error_maps,
    "covariance_match": plot.covariance_match,
    "verification": plot.verification,
}
# The first fails on an axis of text, and the second on groups with no axis `time`.
BROKEN_CHECKS = {
    "check_coordinate_variables_strict_monotonicity": TypeError,
    "check_invalid_same_named_dimension_across_groups": KeyError,
}


def complaints(path):
    """Those of the IOOS checker, at every level of severity."""
    suite = CheckSuite()
    with warnings.catch_warnings(action="ignore"):
        suite.load_all_available_checkers()
        with suite.load_dataset(str(path)) as file:
            name = file.Conventions.replace("CF-", "cf:")
            results, errors = suite.run_all(file, [name])[name]
    found = [x.msgs for x in results if x.value[0] < x.value[1]]
    return found + [
        (check, error)
        for check, (error, _) in errors.items()
        if not isinstance(error, BROKEN_CHECKS.get(check, ()))
    ]


def assert_follows_cf(path):
    """The checker does not look into groups, so each is also made a file of its own."""
    assert complaints(path) == []
    with xarray.open_datatree(path, decode_cf=False) as tree:
        for node in tree.subtree:
            for axis in node.indexes.values():
                ordered = axis.is_monotonic_increasing or axis.is_monotonic_decreasing
                assert axis.is_unique
                assert ordered or axis.dtype.kind not in "fiu"
        for node in tree.descendants:
            group = node.to_dataset().assign_attrs(tree.attrs)
            for variable in group.variables.values():
                variable.encoding["_FillValue"] = variable.attrs.pop("_FillValue", None)
            group.to_netcdf(alone := path.with_name(f"{node.name}.nc"))
            assert complaints(alone) == []


def layout(tree):
    return {
        (node.path, name, variable.dims)
        for node in tree.subtree
        for name, variable in node.to_dataset(inherit=False).variables.items()
    }


@pytest.mark.parametrize("kind", stored.KINDS)
@pytest.mark.slow
def test_a_new_result_follows_cf_and_holds_all_that_its_format_did(kind, tmp_path):
    stored.write(kind, path := tmp_path / "result.nc")
    assert_follows_cf(path)
    sample = read_result(stored.DATA / f"format_{FORMAT_VERSION}" / f"{kind}.nc")
    # A climatology no longer has a first analysis, with parameters of its own.
    kept = {
        x for x in layout(sample) if x[0] != "/parameters" or "background" not in x[1]
    }
    assert kept <= layout(read_result(path))


def test_a_table_in_psu_follows_cf(tmp_path):
    table = users_files.stations(30).assign(date="2005-03-01", ship="A", cast=1)
    table.rename(columns={"salinity": "salinity [PSU]"}).to_csv(
        path := tmp_path / "stations.csv", index=False
    )
    given = {"length": 100, "variance": 0.05, "noise": 0.003, "edge": "closed"}
    result = xr.map_observations(
        path, "salinity", grid=users_files.bathymetry(), **given
    )
    io.write(result, path := tmp_path / "result.nc")
    assert_follows_cf(path)
    assert result["analysis"].units == "PSU"
    assert read_result(path)["obs/observed"].units_as_given == "PSU"


def test_the_checker_sees_a_fault_in_a_group(tmp_path):
    tree = read_result(stored.DATA / "format_1" / "single_map.nc")
    tree["obs/observed"].attrs["units"] = "furlongs of salt"
    io.write(tree, tmp_path / "result.nc")
    with pytest.raises(AssertionError, match="furlongs"):
        assert_follows_cf(tmp_path / "result.nc")


@pytest.mark.parametrize("path", SAMPLES, ids=lambda x: f"{x.parent.name}/{x.stem}")
def test_a_sample_opens_whole_and_can_be_drawn(path):
    tree = read_result(path)
    assert f"format_{tree.attrs['jaxobs_format']}" == path.parent.name
    with xarray.open_datatree(path, decode_cf=False) as raw:
        names = {(x.path, name) for x in raw.subtree for name in x.data_vars}
    assert names <= {(group, name) for group, name, _ in layout(tree)}
    if path.stem in FIGURES:
        assert FIGURES[path.stem](tree).axes


@pytest.mark.parametrize(
    "folder", sorted({x.parent for x in SAMPLES}), ids=lambda x: x.name
)
def test_samples_are_read_by_the_commands_that_take_them(folder, tmp_path):
    for name in ("single_map", "climatology", "departures"):
        saved = read_result(path := folder / f"{name}.nc")
        saved = saved.children.get("obs", saved)
        assert_allclose(io.read_departures(path).observed, saved["observed"])

    maps = read_result(folder / "error_maps.nc")
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        again = xr.diagnose(folder / "departures.nc", by=maps.attrs["by"])
        xr.export(folder / "diagnosis.nc", tmp_path / "R.nc", to="jedi", force=True)
    assert_allclose(again["karspeck_variance"], maps["karspeck_variance"])
    place = xarray.Dataset({"lon": ("obs", [5]), "lat": ("obs", [39])})
    found = xr.assigned_variance(
        folder / "error_maps.nc", place.assign(depth=("obs", [10]))
    )
    assert_allclose(found, maps["karspeck_variance"].sel(lon=5, lat=39, depth=15))
    variance = read_result(folder / "diagnosis.nc")["desroziers_variance"]
    with warnings.catch_warnings(action="ignore"):  # Its matrix repeats a dimension.
        exported = xarray.load_dataset(tmp_path / "R.nc")
    assert_allclose(exported["obserror_standard_deviations"], np.sqrt(variance))
