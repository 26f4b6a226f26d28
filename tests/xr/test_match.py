"""Covariance matching on labelled data, and its figure."""

import json

import numpy as np
import pandas
import pytest
import scipy.optimize
import xarray
from numpy.testing import assert_allclose

from jaxobs import estimate, io, matching, plot, xr
from jaxobs.xr._matching._series import as_series
from tests.matching import reference
from tests.matching.reference import STEPS, small

RECORD = reference.draw(reference.record_covariance(), 2)[1]
MONTHS = pandas.date_range("2001-01-01", periods=STEPS, freq="MS")


def gridded():
    """Three sea cells and one of land, with time last."""
    cells = np.insert(RECORD, 1, np.nan, axis=1).T.reshape(2, 2, STEPS)
    coords = {"lat": [10.0, 20.0], "lon": [150.0, 160.0], "time": MONTHS}
    return xarray.DataArray(cells, coords, attrs={"units": "cm"})


def table():
    """The same record, shuffled, and one rejected row."""
    step, station = (np.append(index.ravel(), 0) for index in np.indices(RECORD.shape))
    signal = np.sin(step + station)
    columns = {
        "observed": signal + np.append(RECORD, 99),
        "background": signal,
        "status": np.append(np.zeros(RECORD.size, int), 5),
        "time": MONTHS.values[step],
        "platform": np.array(["a", "b", "c"])[station],
    }
    order = np.random.default_rng(0).permutation(len(step))
    return xarray.Dataset({name: ("obs", x[order]) for name, x in columns.items()})


def test_gridded_departures_go_to_a_file_and_a_figure(tmp_path):
    def build(series):
        assert series["lon"].values.tolist() == [150, 150, 160]
        assert_allclose(series["variance"], RECORD.var(axis=0))
        return small()

    result = xr.match_covariances(gridded(), build, lengths=[STEPS])
    core = matching.fit(small(), RECORD)
    assert_allclose(result["estimate"], core.parameters)
    assert_allclose(result["estimate_by_length"][0], core.parameters)
    share = result["explained_share"]
    assert share.dims == ("lat", "lon")
    assert_allclose(
        share.values.ravel(), np.insert(core.explained_share.value, 1, np.nan)
    )
    assert_allclose(result["mean"].sel(lat=20, lon=150), RECORD[:, 1].mean())
    assert result["sample"].attrs["units"] == "(cm)^2"

    io.write(result, tmp_path / "match.nc")
    with xarray.open_datatree(tmp_path / "match.nc") as saved:
        figure = plot.covariance_match(saved)
    figure.savefig(tmp_path / "match.png", dpi=40)
    assert_allclose(figure.axes[2].collections[0].get_array().filled(np.nan), share)


def test_departures_dataset(tmp_path):
    with pytest.warns(UserWarning, match="Left out 1 departures: rejected"):
        result = xr.match_covariances(table(), small())
    assert_allclose(result["estimate"], matching.fit(small(), RECORD).parameters)
    assert result["platform"].values.tolist() == ["a", "b", "c"]
    assert np.isfinite(result["cross_covariance"]).all()
    assert json.loads(result.attrs["dropped"]) == {"rejected": 1}
    io.write(result, tmp_path / "match.nc")
    points = plot.covariance_match(result).axes[0].collections[1].get_offsets()
    assert_allclose(points[:, 1], result["estimate"])


def test_an_unresolved_combination_is_named():
    twice = matching.ErrorModel(
        reference.A, reference.H, [np.eye(3), 2 * np.eye(3)], [[1, 2, 1]]
    )
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        result = xr.match_covariances(gridded(), twice)
    assert "do not resolve +1 Q1 -0.5 Q2." in str(caught[0].message)
    texts = plot.covariance_match(result).axes[0].texts
    assert [text.get_text() for text in texts] == ["unresolved"] * 2


def dense_fit_without_the_first_series(steps):
    """Return the estimates from the record's first steps, and their standard errors."""

    def record_covariance(parameters):
        Q, R = reference.terms(parameters)
        return reference.joint(reference.A, reference.H[1:], Q, R[1:, 1:], steps)

    rows = reference.rows(reference.forms((0, 1, 2), steps=steps), series=2)
    green = np.einsum("rab,kab->rk", rows, [record_covariance(x) for x in np.eye(3)])
    sample = reference.sample(rows, RECORD[:steps, 1:])

    def whitened(parameters):
        covariance = reference.sampling_covariance(rows, record_covariance(parameters))
        whitener = np.linalg.inv(np.linalg.cholesky(covariance))
        return whitener @ green, whitener @ sample

    # Each fit's weights come from the best non-negative fit before it.
    assumed = reference.TRUTH
    for _ in range(30):
        assumed = scipy.optimize.nnls(*whitened(assumed))[0]
    design, target = whitened(assumed)
    covariance = np.linalg.inv(design.T @ design)
    return covariance @ design.T @ target, np.diag(covariance) ** 0.5


@pytest.mark.slow
def test_a_series_that_begins_late_does_not_stop_the_shorter_fits():
    late = gridded()
    late[0, 0, :20] = np.nan
    result = xr.match_covariances(
        late, small(), lengths=[15, STEPS], samples=20_000, reweightings=6
    )
    early, whole = result.dataset.sel(length=15), result.dataset.sel(length=STEPS)

    expected, errors = dense_fit_without_the_first_series(15)
    # The fit is by Monte Carlo, so it agrees only to a small part of an error.
    misses = (early["estimate_by_length"] - expected) / errors
    assert_allclose(misses, 0, atol=0.1)
    assert_allclose(early["standard_error_by_length"], errors, rtol=0.1)
    assert (early["flags_by_length"] & estimate.Flag.TOO_FEW).all()
    assert not (whole["flags_by_length"] & estimate.Flag.TOO_FEW).any()


@pytest.mark.parametrize(
    "times",
    [
        MONTHS + pandas.Timedelta("14D"),
        pandas.date_range("2001-01-31", periods=STEPS, freq="ME"),
        pandas.date_range("2001-01-01", periods=STEPS, freq="QS"),
        pandas.date_range("2001-01-01", periods=STEPS, freq="YS"),
        pandas.date_range("2001-01-01", periods=STEPS, freq="10D"),
        pandas.date_range("2001-01-01", periods=STEPS, freq="30D"),
        xarray.date_range("2001-01-01", periods=STEPS, freq="MS", calendar="noleap"),
        1990 + np.arange(STEPS, dtype="float32") / 12,
    ],
)
def test_a_missing_time_becomes_a_gap(times):
    given = (
        gridded()
        .assign_coords(time=times)
        .drop_isel(time=[4, 5])
        .isel(time=np.s_[::-1])
    )
    record = as_series(given, None, None, 3).departures
    assert_allclose(
        record, np.where(np.isin(range(STEPS), [4, 5])[:, None], np.nan, RECORD)
    )


@pytest.mark.parametrize(
    ("departures", "options", "message"),
    [
        (gridded().rename(time="month"), {}, "set `time` to one of"),
        (
            gridded().assign_coords(time=np.arange(STEPS) ** 1.5),
            {},
            "not at equal steps",
        ),
        (gridded().isel(time=[0, 1, 2, 3, 3]), {}, "a value twice"),
        (gridded().isel(lat=1), {}, "model has 3 series, and the departures have 2"),
        (gridded() * np.nan, {}, "No series has"),
        (gridded().to_dataset(name="sst"), {}, "`observed` and `background`"),
        (table(), {"by": "status"}, "two departures at one `time`"),
        (table(), {"by": "ship"}, "`by` must name"),
        (gridded(), {"lengths": 12.5}, "`lengths` must be whole"),
    ],
)
def test_bad_input_is_named(departures, options, message):
    with pytest.raises(ValueError, match=message):
        xr.match_covariances(departures, small(), **options)
