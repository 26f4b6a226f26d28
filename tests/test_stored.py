"""What jaxobs writes follows the CF conventions, and what it once wrote still opens."""

import warnings

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose

from jaxobs import io, plot, xr
from jaxobs.io._datasets._results import FORMAT_VERSION, read_result
from tests import dense, stored, users_files

with warnings.catch_warnings(action="ignore"):
    from compliance_checker.suite import CheckSuite

SAMPLES = sorted(stored.DATA.glob("format_*/*.nc"))
# The first fails on an axis of text, and the second on groups with no axis `time`.
BROKEN_CHECKS = {
    "check_coordinate_variables_strict_monotonicity": TypeError,
    "check_invalid_same_named_dimension_across_groups": KeyError,
}


def complaints(path):
    """Return the IOOS checker's complaints about a file, of every severity."""
    suite = CheckSuite()
    with warnings.catch_warnings(action="ignore"):
        suite.load_all_available_checkers()
        with suite.load_dataset(str(path)) as file:
            name = file.Conventions.replace("CF-", "cf:")
            results, errors = suite.run_all(file, [name])[name]
    messages = [x.msgs for x in results if x.value[0] < x.value[1]]
    return messages + [
        (check, error)
        for check, (error, _) in errors.items()
        if not isinstance(error, BROKEN_CHECKS.get(check, ()))
    ]


def assert_follows_cf(path):
    """Check a file, and each group as a file too, since the checker skips groups."""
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
    """Return the group, the name and the axes of every variable."""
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
    parameters = {"length": 100, "variance": 0.05, "noise": 0.003, "edge": "closed"}
    result = xr.map_observations(
        path, "salinity", grid=users_files.bathymetry(), **parameters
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


def assert_shows(drawn, expected):
    """Compare what was drawn with a file's values, of which some must be numbers."""
    assert np.isfinite(expected).any()
    drawn = np.ma.filled(np.ma.asarray(drawn, float), np.nan)
    assert drawn.shape == np.shape(expected)
    assert_allclose(drawn, expected, rtol=1e-6)


def colours_of(panel):
    """Return the values of a panel's first mesh, or of its first coloured dots."""
    return panel.collections[0].get_array()


def lines_of(panel):
    return {line.get_label(): line for line in panel.lines}


def panels_by_title(figure):
    return {
        panel.get_title("left") or panel.get_title(): panel for panel in figure.axes
    }


def check_single_map(tree):
    stations, analysis, error = plot.analysis_map(tree).axes
    obs = tree["obs"]
    positions = np.c_[obs["longitude"], obs["latitude"]]
    assert_shows(stations.collections[0].get_offsets(), positions)
    assert_shows(colours_of(stations), obs["observed"])
    assert_shows(colours_of(analysis), tree["analysis"])
    assert_shows(colours_of(error), tree["error_std"])


def check_climatology(tree):
    panels = panels_by_title(plot.analysis_map(tree))
    for season in tree["season"].values:
        for depth in tree["depth"].values:
            fields = tree.to_dataset().sel(season=season, depth=depth)
            title = f"season {season}, {depth:g} m"
            assert_shows(colours_of(panels[title]), fields["analysis"])
            assert_shows(colours_of(panels[f"Error, {title}"]), fields["error_std"])

    title, section = list(panels.items())[-1]
    lat = float(title.removeprefix("Error, season SON, ").removesuffix("°N"))
    expected = tree["error_std"].sel(season="SON").sel(lat=lat, method="nearest")
    assert_shows(colours_of(section), expected)


def check_diagnosis(tree):
    errors, matrix, *others = plot.diagnosis(tree).axes
    marks = lines_of(errors)
    assert_shows(marks["assigned"].get_xdata(), tree["channel"])
    for label in ("assigned", "Desroziers", "Karspeck"):
        std = np.sqrt(tree[f"{label.lower()}_variance"])
        assert_shows(marks[label].get_ydata(), std)

    covariance = tree["channels_1/desroziers_covariance"].values
    symmetric = (covariance + covariance.T) / 2
    assert_shows(matrix.images[0].get_array(), dense.correlations(symmetric))

    curves = [panel for panel in others if panel.get_ylabel() == "covariance"]
    assert len(curves) == tree.sizes["group"]
    for group, panel in enumerate(curves):
        binned = tree["in_space"].to_dataset().isel(group=group)
        binned = binned.isel(bin=binned["pairs"].values >= 100)
        expected = np.c_[binned["distance"], binned["departure_covariance"]]
        assert_shows(lines_of(panel)["O-B"].get_xydata(), expected)


def check_error_maps(tree):
    panels = panels_by_title(plot.error_maps(tree, estimator="karspeck"))
    for index, name in enumerate(["0-30 m", "30-100 m"]):
        layer = tree.to_dataset().isel(depth=index)
        std, low, high = (
            np.sqrt(layer[f"karspeck_{part}"].clip(0))
            for part in ("variance", "low", "high")
        )
        assert_shows(colours_of(panels[f"Observations, {name}"]), layer["count"])
        assert_shows(colours_of(panels[f"Error, {name}"]), std)
        assert_shows(colours_of(panels[f"Its uncertainty, {name}"]), (high - low) / 2)
    section = np.sqrt(tree["karspeck_variance"].sel(lat=39).clip(0))
    assert_shows(colours_of(panels["Error, 38°N to 40°N"]), section)


def check_covariance_match(tree):
    estimates, covariances, share = plot.covariance_match(tree).axes
    for panel, name, error_name in (
        (estimates, "estimate", "standard_error"),
        (share, "explained_share", "explained_share_standard_error"),
    ):
        bars, marks = panel.collections
        value, error = tree[name].values, tree[error_name].values
        assert_shows(marks.get_offsets()[:, 1], value)
        ends = np.array(bars.get_segments())[..., 1]
        assert_shows(ends, np.c_[value - error, value + error])
    points = np.concatenate([dots.get_offsets() for dots in covariances.collections])
    fitted, sample = tree["fitted"].values.ravel(), tree["sample"].values.ravel()
    assert_shows(points, np.c_[fitted, sample])


def check_verification(tree):
    series = tree["series"].to_dataset().sel(use="assimilated").squeeze()
    _, *panels = plot.verification(tree).axes  # The sample has no spread.
    for panel, name in zip(panels, ("rms", "bias"), strict=True):
        expected = series[name].sel(source="background")
        assert_shows(lines_of(panel)["background"].get_ydata(), expected)
    (histogram,) = plot.verification(tree, "ranks").axes
    heights = [bar.get_height() for bar in histogram.patches]
    assert_shows(heights, tree["ranks/frequency"].squeeze())
    analysis = plot.verification(tree, "bias").axes[1]
    assert_shows(colours_of(analysis), tree["maps/bias"].sel(source="analysis")[0, 0])


FIGURE_CHECKS = {
    "single_map": check_single_map,
    "climatology": check_climatology,
    "diagnosis": check_diagnosis,
    "error_maps": check_error_maps,
    "covariance_match": check_covariance_match,
    "verification": check_verification,
}


@pytest.mark.parametrize("path", SAMPLES, ids=lambda x: f"{x.parent.name}/{x.stem}")
def test_a_sample_opens_whole_and_can_be_drawn(path):
    tree = read_result(path)
    assert f"format_{tree.attrs['jaxobs_format']}" == path.parent.name
    with xarray.open_datatree(path, decode_cf=False) as raw:
        names = {(x.path, name) for x in raw.subtree for name in x.data_vars}
    assert names <= {(group, name) for group, name, _ in layout(tree)}
    if path.stem != "departures":  # They have no figure.
        FIGURE_CHECKS[path.stem](tree)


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
    assigned = xr.assigned_variance(
        folder / "error_maps.nc", place.assign(depth=("obs", [10]))
    )
    assert_allclose(assigned, maps["karspeck_variance"].sel(lon=5, lat=39, depth=15))
    variance = read_result(folder / "diagnosis.nc")["desroziers_variance"]
    with warnings.catch_warnings(action="ignore"):  # Its matrix repeats a dimension.
        exported = xarray.load_dataset(tmp_path / "R.nc")
    assert_allclose(exported["obserror_standard_deviations"], np.sqrt(variance))
