"""`diagnose` on a simulated run with a known R, and on real systems' output."""

import json
import warnings

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

from jaxobs import estimate, io, plot
from jaxobs.estimate import Flag
from jaxobs.io._datasets._diagnosis import key_at
from jaxobs.io._datasets._maps import groups_of
from jaxobs.xr import diagnose
from jaxobs.xr._diagnosis._accumulators._block_moments import MOST_BLOCKS, BlockMoments
from tests import run

CYCLES = [run.cycle(number) for number in range(40)]


def quietly(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return diagnose(*arguments, **options)


def keys(result):
    table = groups_of(result.to_dataset())
    return [key_at(table, k) for k in range(table.sizes["group"])]


@pytest.fixture(scope="module")
def result():
    return quietly(iter(CYCLES))


def test_known_errors_are_recovered_with_no_flag(result):
    assert keys(result)[1] == {
        "type": "radiance",
        "platform": "sounder_1",
        "channel": 7,
    }
    assert_array_equal(result["blocks"], "cycles")
    for name in ("desroziers", "karspeck"):
        miss = result[f"{name}_variance"] - np.diag(run.R)
        assert (abs(miss) < 3 * result[f"{name}_standard_error"]).all()
        assert (result[f"{name}_high"] < 1.4 * np.diag(run.R)).all()
        assert not result[f"{name}_flags"].any()
    assert_allclose(result["cost_ratio"], 0.5, atol=0.06)
    assert_allclose(result["channels_1/desroziers_covariance"], run.R, atol=0.08)
    dropped = sum(int(cycle.status.astype(bool).sum()) for cycle in CYCLES)
    assert json.loads(result.attrs["dropped"]) == {"rejected": dropped}


def test_streaming_agrees_with_the_core_on_all_the_data_at_once(result):
    whole = xarray.concat(CYCLES, "obs")
    before, after = (
        (whole.observed - whole[name]).where(whole.status == 0).values.reshape(-1, 3)
        for name in ("background", "analysis")
    )
    expected = estimate.desroziers_matrix(before, after, remove_mean=True).observation
    assert_allclose(result["channels_1/desroziers_covariance"], expected.covariance)
    assert_allclose(result["desroziers_variance"], np.diag(expected.covariance))
    one = CYCLES[0].isel(obs=(CYCLES[0].status == 0) & (CYCLES[0].channel == 4))
    expected = estimate.karspeck(
        one.observed.values, one.members.values, remove_mean=True
    )
    assert_allclose(quietly(one)["karspeck_variance"], expected.variance)


def test_file_order_and_channels_that_come_late_change_nothing():
    cycles = [CYCLES[0].isel(obs=CYCLES[0].channel > 4), *CYCLES[1:36]]
    forwards, backwards = quietly(cycles), quietly(cycles[::-1])
    for path in ("/", "channels_1"):
        xarray.testing.assert_allclose(forwards[path].dataset, backwards[path].dataset)


def test_block_moments_keep_few_blocks_and_every_value():
    moments, rng = BlockMoments(), np.random.default_rng(0)
    values = rng.normal(size=(20, 100))
    for row in values:
        moments.add(np.arange(100) % 2, rng.integers(0, 10**9, 100), (row, row))
    table = moments.table()
    assert MOST_BLOCKS < table.group.size <= 2 * MOST_BLOCKS
    assert_allclose(
        table.by_group(2).products_about(0, 0)[1], (values[:, 1::2] ** 2).sum()
    )


@pytest.mark.parametrize(
    ("by", "expected"),
    [
        ("box:180", [{"lon": -90, "lat": 90}, {"lon": 90, "lat": 90}]),
        ("band,season", [{"lat": 75, "season": "DJF"}]),
        (
            "time:12h",
            [{"time": "2024-01-01T00:00:00"}, {"time": "2024-01-01T12:00:00"}],
        ),
        ("lon:180/360", [{"lon": 270}, {"lon": None}]),
        ("report:0/50", [{"report": 25}, {"report": None}]),
        ("layer", [{"depth": 5}, {"depth": 75}]),
        ("", [{}]),
    ],
)
def test_grouping(by, expected):
    cycles = [
        x.assign(depth=2.0 + 60 * (x.channel > 4))
        .drop_vars("analysis")
        .isel(obs=slice(None, None, 2))
        for x in CYCLES[:3]
    ]
    assert keys(quietly(cycles, by=by)) == expected


def test_time_filter_and_an_empty_cycle():
    empty = CYCLES[0].isel(obs=[]).assign_attrs(source="empty.nc")
    diagnosis = quietly([empty, *CYCLES[:4]], start="2024-01-01T06", end="2024010118")
    assert diagnosis["count"].sum() == sum((x.status == 0).sum() for x in CYCLES[1:3])
    assert json.loads(diagnosis.attrs["dropped"])["outside_period"] == 360
    assert "empty.nc: It holds no observations" in diagnosis.attrs["warnings"]


def test_covariances_against_distance_and_lag():
    whole = xarray.concat(CYCLES, "obs")
    diagnosis = quietly(whole.isel(obs=whole.channel == 4), max_distance=1500)
    fitted = diagnosis["in_space"].dataset.sel(model="exponential")
    assert (
        abs(fitted["observation_variance"] - 1) < 3 * 0.085
    )  # Its scatter in 60 runs.
    assert diagnosis["hollingsworth_lonnberg_low"] == fitted["observation_low"]
    lags = diagnosis["in_time"].dataset.isel(group=0).dropna("bin")
    assert lags["lag"][:2].values.tolist() == [0, 6]
    assert (abs(lags["desroziers_covariance"][1:]) < 0.1).all()


@pytest.mark.parametrize(
    ("change", "flag", "words"),
    [
        (lambda x, k: x.assign(observed=x.observed + 2), Flag.BIASED, "is biased"),
        (
            lambda x, k: x.assign(
                observed=x.observed + (k < 3) * (x.observed - x.background)
            ),
            Flag.DRIFT,
            "spin-up",
        ),
        (
            lambda x, k: x.assign(status=6 * (abs(x.observed - x.background) > 3)),
            Flag.TAILS_CUT,
            "cut the tails",
        ),
    ],
)
def test_unsound_runs_draw_a_warning(change, flag, words):
    with pytest.warns(UserWarning, match=".") as caught:
        diagnosis = diagnose([change(x, k) for k, x in enumerate(CYCLES[:16])])
    assert any(words in str(warning.message) for warning in caught)
    assert (diagnosis["desroziers_flags"] & flag).all()


def test_one_gross_value_is_flagged():
    wild = CYCLES[0].assign(observed=CYCLES[0].observed + 273 * (np.arange(180) == 3))
    diagnosis = quietly([wild, *CYCLES[1:12]])
    assert (diagnosis["desroziers_flags"].values & Flag.GROSS > 0).tolist() == [
        True,
        False,
        False,
    ]


def test_karspeck_takes_the_members_mean_whatever_the_background(result):
    diagnosis = quietly(x.assign(background=x.members[0]) for x in CYCLES)
    assert_allclose(diagnosis["karspeck_variance"], result["karspeck_variance"])


def test_cycles_that_must_be_guessed_are_warned_of():
    whole = (
        xarray.concat(CYCLES[:12], "obs")
        .drop_vars(["analysis", "channel"])
        .isel(obs=slice(0, None, 3))
    )
    diagnosis = quietly(whole.assign(time=whole.time + np.arange(720).astype("m8[s]")))
    assert "taken as one cycle" in diagnosis.attrs["warnings"]
    assert diagnosis["hollingsworth_lonnberg_flags"] & Flag.SHAPES_ALIKE


def test_names_stay_text_in_the_file_and_the_figure(tmp_path):
    name = "$\\frac{$ [bold]"
    diagnosis = quietly(
        [
            x.assign(type=x.type.copy(data=np.full(180, name, object)))
            for x in CYCLES[:9]
        ]
    )
    io.write(diagnosis, tmp_path / "errors.nc")
    with xarray.open_datatree(tmp_path / "errors.nc") as saved:
        assert keys(saved) == keys(diagnosis)
        plot.diagnosis(saved).savefig(tmp_path / "errors.svg")
    assert "[bold]" in (tmp_path / "errors.svg").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "scan"}, "cannot group by 'scan'. Its columns are observed"),
        ({"by": "lat:0"}, "Bin `lat` by a width"),
        ({"by": "type:3"}, "cannot be binned"),
        ({"by": "report:100/200"}, "no value lies within"),
        ({"cycle": "6"}, "not a duration"),
        ({"start": "May"}, "must be a time"),
        ({"end": "20241399"}, "`end` must be a time"),
        ({"bias_period": (None, "2005")}, "must be a year, a month, or START/END"),
        ({"start": "2030"}, "No departures to use: 180 outside period"),
        ({"ensemble_size": 1}, "2 or more"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        diagnose(CYCLES[0], **options)


def test_one_time_may_stand_for_all_of_a_datasets_rows():
    cycles = [cycle.drop_vars("status") for cycle in CYCLES[:3]]
    scalar = [x.drop_vars("time").assign_coords(time=x.time.values[0]) for x in cycles]
    expected = quietly(cycles, start="2024-01-01T06")
    result = quietly(scalar, start="2024-01-01T06")
    xarray.testing.assert_allclose(result, expected, rtol=1e-10, atol=1e-12)


def test_so_may_one_type_or_one_assigned_variance():
    constants = {"type": "buoy", "assigned_variance": 2.0}
    cycles = [cycle.drop_vars(["status", *constants]) for cycle in CYCLES[:3]]
    result = quietly([cycle.assign(constants) for cycle in cycles])
    assert result["type"].values.tolist() == ["buoy"] * 3
    assert_allclose(result["assigned_variance"], 2)


def test_datasets_that_cannot_give_departures_are_refused():
    with pytest.raises(ValueError, match="`observed` must lie along `obs`"):
        diagnose(CYCLES[0].rename(obs="row"))
    spread = CYCLES[0].members.std("member", ddof=1)
    partial = CYCLES[0].assign(spread=spread).isel(member=[0, 1])
    with pytest.raises(ValueError, match="not the whole ensemble"):
        diagnose(partial.drop_vars("background"))


@pytest.mark.parametrize(
    "name",
    [
        "dart/aircraft_80members.final",
        "dart/lorenz63_20members.final",
        "dart/failed_posterior.final",
        "dart/lorenz96_truth.final",
    ],
)
def test_real_dart_files(shared, name):
    expected = json.loads(
        (shared / "reference" / "departures_expected.json").read_text()
    )
    diagnosis = quietly(shared / "data" / "departures" / name, keep_mean=True)
    for index, key in enumerate(keys(diagnosis)):
        known = expected["files"][name]["types"][key["type"]]
        group = diagnosis.dataset.isel(group=index)
        assert group["count"] == known["n_used"]
        assert_allclose(group["assigned_variance"] ** 0.5, known["assigned_sigma_o"])
        assert_allclose(
            group["karspeck_variance"],
            known.get("karspeck_F", known.get("karspeck_F_infinite_k")),
            rtol=1e-6,
        )
        assert_allclose(
            group["desroziers_variance"],
            known.get("desroziers_var_o", np.nan),
            rtol=1e-6,
        )
    assert ("spin-up" in diagnosis.attrs["warnings"]) == ("lorenz96" in name)


def test_lorenz_96_is_sound_after_its_spin_up(shared):
    data = io.read_departures(
        shared / "data" / "departures" / "dart" / "lorenz96_truth.final"
    )
    diagnosis = quietly(data, start=data.time.values[1600])
    assert_allclose(diagnosis["desroziers_variance"], 1.01473609)
    assert diagnosis["desroziers_low"] < 1 < diagnosis["desroziers_high"]
    assert_allclose(diagnosis["true_variance"], 0.9765649456)
    assert not diagnosis["desroziers_flags"].any()


def test_roms_surface_temperature_is_not_trusted(shared):
    diagnosis = quietly(shared / "data" / "departures" / "roms" / "wc13_mod.nc")
    (group,) = np.flatnonzero(diagnosis["platform"] == "blended_SST")
    assert_allclose(diagnosis["desroziers_variance"][group], 0.02189225003)
    assert diagnosis["desroziers_flags"][group] & Flag.BIASED
    assert diagnosis["desroziers_flags"][group] & Flag.INCONSISTENT
    assert_allclose(diagnosis.attrs["cost_per_observation"], 0.5615452925)
