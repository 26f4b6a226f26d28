"""The recommended error, on simulated departures that mislead the papers' estimates."""

import json
import warnings

import numpy as np
import pandas
import pytest
import xarray
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from experiments import recommended as experiment
from jaxobs import estimate, io, plot, xr
from jaxobs._cli import app
from jaxobs.estimate import Flag
from jaxobs.io._datasets import BASES, groups_of
from tests.users_files import winds

pytestmark = pytest.mark.filterwarnings("ignore::jaxobs.JaxobsWarning")


def rows(**columns):
    """A departures dataset whose background is 0, unless it is given."""
    columns = {"background": 0.0} | columns
    arrays = np.broadcast_arrays(*columns.values())
    return xarray.Dataset(
        {k: ("obs", x.ravel()) for k, x in zip(columns, arrays, strict=True)}
    )


def analysed(before, assigned, **columns):
    """From a system whose B is rightly 1, with no correlations."""
    analysis = before / (1 + assigned)
    return rows(
        observed=before, analysis=analysis, assigned_variance=assigned, **columns
    )


def holds(result, truth, name="recommended"):
    return ((result[f"{name}_low"] <= truth) & (result[f"{name}_high"] >= truth)).values


def basis(result):
    return np.array(list(BASES))[result["recommended_basis"].values].tolist()


DEPARTURES = np.random.default_rng(0).normal(0, 1.5**0.5, 20_000)  # R is a half.
ONE_PLACE = {"longitude": 1.0, "latitude": 1.0, "cycle": np.arange(20_000) // 10}


@pytest.mark.parametrize("assigned", [0.125, 2.0])
def test_one_run_reaches_the_truth_from_a_wrong_r(assigned):
    result = xr.diagnose(analysed(DEPARTURES, assigned))
    assert not holds(result, 0.5, "desroziers")
    assert_allclose(result["recommended_variance"], DEPARTURES.var() - 1, rtol=0.02)
    assert holds(result, 0.5)
    assert (basis(result), result["recommended_flags"]) == (["iterated"], 0)
    assert "2J/n is not 1" in result.attrs["warnings"]


def test_with_the_right_r_it_is_desroziers_own():
    result = xr.diagnose(analysed(DEPARTURES, 0.5))
    for part in ("variance", "low", "high"):
        assert_allclose(result[f"recommended_{part}"], result[f"desroziers_{part}"])
    assert basis(result) == ["desroziers"]


def test_with_no_assigned_error_the_interval_allows_for_a_wrong_one():
    result = xr.diagnose(analysed(DEPARTURES, 0.125).drop_vars("assigned_variance"))
    assert_allclose(result["recommended_variance"], result["desroziers_variance"])
    assert holds(result, 0.5)


@pytest.mark.parametrize(("R", "B"), [(0.125, 2), (0.5, 0.5), (0.5, 2), (2, 0.5)])
def test_the_interval_holds_when_b_is_wrong_too(R, B):
    rng = np.random.default_rng(0)
    dataset = experiment.simulated(
        rng, [experiment.Network(rng, 40)], 4, 100, R, B, True
    )
    scores = experiment.scores(dataset, with_positions=False)
    assert scores["holds"] >= 0.9 > scores["step holds"]


@pytest.mark.parametrize("limit", [2, 3])
def test_a_background_check_is_corrected_for(limit):
    status = 6 * (abs(DEPARTURES) > limit * 1.5**0.5)
    dataset = analysed(DEPARTURES, 0.5, spread=1.0, status=status)
    for columns, name in ((["spread"], "desroziers"), (["analysis"], "karspeck")):
        result = xr.diagnose(dataset.drop_vars(columns), independent=True)
        assert result[f"{name}_variance"] < 0.49
        assert_allclose(result["recommended_variance"], 0.5, atol=0.035)
        assert holds(result, 0.5)
        assert result["recommended_flags"] == 0


def test_a_check_does_not_lower_a_fit_whose_background_is_large():
    rng = np.random.default_rng(0)
    network = experiment.Network(rng, 400)
    before = network.departures(rng, 60)
    dataset = rows(
        observed=before,
        status=6 * (abs(before) > 2 * 1.5**0.5),
        cycle=np.arange(60)[:, None],
        x_position=network.points[:, 0],
        y_position=network.points[:, 1],
    )
    result = xr.diagnose(dataset)
    assert basis(result) == ["hollingsworth_lonnberg"]
    assert_allclose(result["recommended_variance"], 0.5, atol=0.06)
    assert holds(result, 0.5)


@pytest.mark.parametrize("size", experiment.NETWORKS.values())
def test_one_cycles_background_error_is_not_taken_for_a_bias(size):
    rng = np.random.default_rng(0)
    network = experiment.Network(rng, size)
    chance = network.departures(rng, 200)
    for bias, least, most in ((0, 0, 0.02), (3, 0.95, 1)):
        before = chance + bias
        after = network.misfits(before, np.zeros(before.shape, bool), 0.5, 1)
        dataset = rows(
            observed=before,
            analysis=before - after,
            assigned_variance=0.5,
            trial=np.arange(200)[:, None],
        )
        flags = xr.diagnose(dataset, by="trial")["recommended_flags"].values
        assert least <= np.mean(flags & Flag.BIASED > 0) <= most


def all_sky(clear, cloudy):
    rng = np.random.default_rng(1)
    is_cloudy = rng.random(20_000) < 0.2
    true = np.where(is_cloudy, 25, 0.25)
    return analysed(
        rng.normal(0, (true + 1) ** 0.5),
        np.where(is_cloudy, cloudy, clear),
        **ONE_PLACE,
    ), true


@pytest.mark.parametrize("assigned", [(0.25, 25), (1, 25), (0.25, 100), (0.25, 6.25)])
def test_errors_that_follow_the_state_keep_their_pattern(assigned):
    dataset, true = all_sky(*assigned)
    result = xr.diagnose(dataset, by="box")
    assert_allclose(xr.assigned_variance(result, dataset), true, rtol=0.12)
    assert holds(result, true.mean())
    ratios = true / dataset["assigned_variance"]
    assert_allclose(result["recommended_factor"], ratios.mean(), rtol=0.12)


def test_a_pattern_that_the_truth_lacks_is_flattened():
    rng = np.random.default_rng(1)
    assigned = np.exp(rng.normal(-4, 1.5, DEPARTURES.size))
    dataset = rows(
        observed=DEPARTURES,
        spread=1.0,
        assigned_variance=assigned,
        **ONE_PLACE,
    )
    variance = xr.assigned_variance(xr.diagnose(dataset, by="box"), dataset)
    assert 0.25 < variance.min() < variance.max() < 1
    collocated = xr.diagnose(dataset.assign_attrs(system="collocate"), by="box")
    assert np.ptp(xr.assigned_variance(collocated, dataset).values) == 0


def test_estimators_that_contradict_each_other_leave_the_choice_open(tmp_path):
    rng = np.random.default_rng(0)
    network = experiment.Network(rng, 250)
    lon, lat = network.points.T
    dataset = rows(
        observed=network.departures(rng, 100),
        spread=0.7,
        longitude=lon,
        latitude=lat,
        cycle=np.arange(100)[:, None],
        type="sst",
    )
    result = xr.diagnose(dataset, by="type,box:10", ensemble_size=1000)
    assert holds(result, 0.5)
    assert holds(result, result["karspeck_variance"])
    for name in ("recommended", "karspeck", "hollingsworth_lonnberg"):
        assert result[f"{name}_flags"] == Flag.CONTRADICTED
    with pytest.raises(
        ValueError, match=r"karspeck .*hollingsworth_lonnberg .*believe"
    ):
        xr.export(result, tmp_path / "R.nc", to="jedi")
    with pytest.raises(ValueError, match="which to believe"):
        xr.assigned_variance(result, dataset)
    assert not list(tmp_path.iterdir())
    lines = xr.export(
        result, tmp_path / "R.nc", to="jedi", estimator="hollingsworth_lonnberg"
    )
    assert_allclose(
        float(lines.split("error parameter:")[1].split()[0]), 0.7, rtol=0.06
    )

    # With nothing to check it by, the interval allows for the spread being wrong.
    alone = xr.diagnose(
        dataset.drop_vars(["longitude", "latitude"]), ensemble_size=1000
    )
    assert holds(alone, 0.5)


def free_run(per_month, amplitude=1.0, boxes=1):
    """120 months of a signal of variance 4, with R = 1 and a model error of 0.25."""
    rng, shape = np.random.default_rng(per_month), (boxes, 120, per_month)
    signal = 2 * rng.normal(size=(boxes, 120, 1)) + rng.normal(size=shape)
    months = np.datetime64("2000-01") + np.arange(120).astype("m8[M]")
    return rows(
        observed=signal + rng.normal(size=shape),
        background=amplitude * signal + 0.5 * rng.normal(size=(boxes, 120, 1)),
        time=months.astype("M8[s]")[:, None],
        platform=np.arange(boxes)[:, None, None],
    )


@pytest.mark.parametrize("per_month", [1, 10])
def test_fus_error_of_a_mean_becomes_that_of_one_observation(per_month):
    result = xr.diagnose(free_run(per_month, boxes=200))
    assert_allclose(result["fu_variance"].mean(), 1 / per_month, atol=0.06)
    assert_allclose(result["recommended_variance"].mean(), 1, atol=0.06)
    assert 0.9 < holds(result, 1).mean() < 0.995
    assert set(basis(result)) == {"fu"}


def test_a_weak_model_is_flagged_and_r_stays_within_the_departures():
    result = xr.diagnose(free_run(1, amplitude=0.6))
    total = result["background_departure_std"] ** 2 * 120 / 119
    assert result["fu_variance"] > 1.2 * total
    assert_allclose(result["recommended_variance"], total)
    assert result["fu_flags"] == result["recommended_flags"] == Flag.WEAK_MODEL
    assert holds(result, 1)


def test_small_boxes_are_shrunk_towards_their_layer():
    rng = np.random.default_rng(0)
    box = np.arange(200).repeat(np.r_[rng.integers(10, 50, 199), 5000])
    true = np.r_[np.exp(rng.normal(0, 0.3, 199)), 3]
    truth, *members = rng.normal(0, 2**0.5, (21, box.size))
    dataset = rows(
        observed=rng.normal(truth, true[box] ** 0.5),
        longitude=box % 20 * 5 + 1.0,
        latitude=box // 20 * 5 + 1.0,
    )
    dataset = dataset.drop_vars("background").assign(
        members=(("member", "obs"), members)
    )
    result = groups_of(xr.diagnose(dataset, by="box").to_dataset())
    raw, shrunk = (
        result[f"{x}_variance"].values / true for x in ("karspeck", "recommended")
    )
    assert np.mean(raw < 0.25) > 0.05
    assert np.mean(shrunk < 0.25) < 0.01
    assert np.mean(abs(np.log(shrunk)) > np.log(2)) < 0.1
    assert_allclose(shrunk[-1], raw[-1], rtol=0.05)
    assert not (result["recommended_flags"] & Flag.TOO_FEW).any()


def test_boxes_too_small_to_reject_a_wrong_r_follow_their_layer():
    lon = np.arange(DEPARTURES.size) % 60 * 5.0
    result = xr.diagnose(
        analysed(DEPARTURES, 0.25, longitude=lon, latitude=1.0), by="box"
    )
    assert set(np.ravel(basis(result))) == {"iterated"}
    assert_allclose(
        groups_of(result.to_dataset())["recommended_variance"], 0.5, rtol=0.45
    )


@pytest.mark.parametrize("cycles", [1, 2, 4])
def test_karspecks_interval_from_a_spread_alone(cycles):
    rng = np.random.default_rng(0)
    before = experiment.Network(rng, 200).departures(rng, 200 * cycles)
    run = np.arange(200 * cycles)[:, None]
    dataset = rows(
        observed=before, spread=1.0, platform=run // cycles, cycle=run % cycles
    )
    assert holds(xr.diagnose(dataset, ensemble_size=1000), 0.5, "karspeck").mean() > 0.9


def test_a_negative_estimate_is_withheld_with_its_reason():
    result = xr.diagnose(
        rows(observed=DEPARTURES, spread=[[1.0], [2.0]], platform=[[1], [2]])
    )
    assert basis(result) == ["karspeck", "none"]
    assert result["recommended_variance"].isnull().values.tolist() == [False, True]
    assert (
        "No recommended estimate for 2: it needs a positive" in result.attrs["warnings"]
    )


def test_a_group_is_the_same_by_box_by_band_and_on_dask():
    rng = np.random.default_rng(0)
    lon, lat, truth, *members = rng.uniform(0, 10, (13, 400))
    before = rng.normal(truth, 1)
    dataset = analysed(
        before,
        rng.uniform(1, 5, 400),
        longitude=lon,
        latitude=lat,
        cycle=np.arange(400) % 2,
    )
    dataset["members"] = ("member", "obs"), members
    by_band = xr.diagnose(dataset, by="band:10")
    for other in (
        xr.diagnose(dataset, by="box:10"),
        xr.diagnose(dataset.chunk(obs=70), by="band:10"),
    ):
        assert (
            set(other.children) == set(by_band.children) >= {"in_space", "by_assigned"}
        )
        table = groups_of(other.to_dataset())
        assert set(table) == set(by_band.to_dataset())
        for name, variable in by_band.data_vars.items():
            if variable.dtype.kind != "O":
                assert_allclose(table[name], variable, rtol=1e-4, err_msg=name)


def test_triple_collocation_of_a_table_by_any_key(tmp_path):
    rng = np.random.default_rng(0)
    signal, *errors = rng.normal(size=(4, 4000))
    table = pandas.DataFrame(
        {
            "region": np.tile(["north", "south"], 2000),
            "lon": rng.uniform(0, 10, 4000),
            "lat": 1.0,
            "buoy": signal + 0.3 * errors[0],
            "satellite": 5 + 2 * signal + errors[1],
            "model": np.where(np.arange(4000) < 10, np.nan, signal + 0.6 * errors[2]),
        }
    )
    table.to_csv(path := tmp_path / "three.csv", index=False)
    runner, names = CliRunner(), ["buoy", "satellite", "model"]
    assert "--triple" in runner.invoke(app, ["diagnose", str(path)]).stderr
    command = ["diagnose", str(path), "--triple", ",".join(names), "--by", "region"]
    summary = json.loads(runner.invoke(app, [*command, "--json"]).stdout)
    assert summary["dropped"] == {"missing": 10}
    south = {
        x["key"]["series"]: x
        for x in summary["groups"]
        if x["key"]["region"] == "south"
    }
    core = estimate.triple_collocation(*table[names][1::2].to_numpy().T)
    assert_allclose([south[x]["recommended"]["variance"] for x in names], core.variance)
    assert_allclose(
        [south[x]["calibration"]["value"] for x in names], core.calibration.value
    )
    assert (
        south["model"]["recommended"]["low"]
        < 0.36
        < south["model"]["recommended"]["high"]
    )
    assert "Used 3,990 observations" in runner.invoke(app, command).stdout

    dataset = table.rename(columns={"lon": "longitude", "lat": "latitude"})
    maps = xr.diagnose(dataset.rename_axis("obs").to_xarray(), triple=names, by="box")
    assert maps["recommended_variance"].dims == ("series", "lat", "lon")
    assert_allclose(maps["recommended_variance"].sel(series="satellite"), 1, rtol=0.15)
    io.write(maps, tmp_path / "maps.nc")
    assert "triple collocation" in plot.error_maps(tmp_path / "maps.nc").get_suptitle()
    with pytest.raises(ValueError, match="three different columns"):
        xr.diagnose(path, triple="buoy,buoy,model")


def test_messages_call_the_three_series_by_the_users_names(tmp_path):
    table, names = winds(20), "buoy,satellite,model"
    table.loc[:2, "model"] = np.nan
    table.to_csv(path := tmp_path / "winds.csv", index=False)
    output = CliRunner().invoke(app, ["diagnose", str(path), "--triple", names]).output
    assert "(text table): 20 rows.\nIt has longitude " in output
    for name, values in table.dropna()[names.split(",")].items():
        assert f"; {name} {values.min():.6g} to {values.max():.6g}" in output
    assert "warning: series buoy; series model; series satellite: too few" in output
    assert "Used 17 observations.\nLeft out 3 missing." in output
    assert not any(word in output for word in ("observed", "background", "buoy series"))

    with pytest.raises(ValueError, match="no column 'modl' for `triple`"):
        xr.diagnose(path, triple="buoy,satellite,modl")
    with pytest.raises(ValueError, match=r"are longitude, .* buoy, satellite, model\."):
        xr.diagnose(path, triple=names, by="region")
    assert xr.diagnose(path, triple=names, by="buoy:100")["buoy"].size == 6
    table.assign(type="wind").to_csv(path, index=False)
    assert (xr.diagnose(path, triple=names)["type"] == "wind").all()


def test_a_constant_series_is_named_as_the_reason_for_no_estimate(tmp_path):
    table = pandas.DataFrame({"a": DEPARTURES[:50], "b": DEPARTURES[50:100], "c": 1.0})
    table.to_csv(path := tmp_path / "three.csv", index=False)
    run = CliRunner().invoke(app, ["diagnose", str(path), "--triple", "a,b,c"])
    assert "\nUsed 50 observations" in run.stdout
    assert "three series that vary" in run.stderr


def test_a_cost_ratio_near_zero_has_the_interval_of_a_mean():
    before, after = DEPARTURES.reshape(2, -1)
    after = after - 0.999 * before * (after @ before) / (before @ before)
    dataset = rows(observed=before, analysis=before - after, assigned_variance=1.0)
    result, margin = xr.diagnose(dataset), 2 * 1.5 / before.size**0.5
    assert_allclose(result["cost_ratio_low"], -margin, rtol=0.35)
    assert_allclose(result["cost_ratio_high"], margin, rtol=0.35)


@pytest.mark.parametrize("cause", ["a gross error", "a front"])
def test_a_few_noisy_boxes_do_not_raise_the_rest_of_their_layer(cause):
    box = np.arange(60)[:, None]
    true = np.where((box < 6) & (cause == "a front"), 100, 1.0)
    before = np.random.default_rng(0).normal(size=(60, 40)) * (true + 1) ** 0.5
    before[0, 0] += 200 * (cause == "a gross error")
    dataset = analysed(
        before, true, longitude=2.0 + 5 * box, latitude=2.0, cycle=np.arange(40)
    )
    variance = xr.assigned_variance(xr.diagnose(dataset, by="box"), dataset).values
    variance = variance[::40]
    assert_allclose(variance[6:].mean(), 1, atol=0.1)
    assert_allclose(variance[6:], 1, atol=0.6)
    assert variance[0] > 50


def test_a_few_large_assigned_variances_do_not_take_the_others_factor():
    """All rows lack a variance of 0.1, and four have a hundred times the assigned."""
    assigned = np.where(np.arange(400) < 4, 1.0, 0.01)
    before = np.random.default_rng(0).normal(size=400) * np.sqrt(assigned + 0.11)
    after = before * assigned / (assigned + 0.01)
    columns = {
        "observed": before,
        "background": 0 * before,
        "analysis": before - after,
        "assigned_variance": assigned,
    }
    with warnings.catch_warnings(action="ignore"):
        result = xr.diagnose(
            xarray.Dataset({k: ("obs", x) for k, x in columns.items()})
        )
    usual, of_the_few = result["by_assigned/factor"].values
    assert 8 < usual < 14
    assert 0.8 < of_the_few < 2
