"""What each system gets from `export`, read back as that system would read it."""

import dataclasses

import numpy as np
import pandas
import pytest
import xarray
import yaml
from numpy.testing import assert_allclose, assert_array_equal

from jaxobs import io, xr
from jaxobs.estimate import Flag
from jaxobs.io._formats._rcov import read_rcov
from tests import users_files
from tests.io import constructed

pytestmark = pytest.mark.filterwarnings("ignore::jaxobs.JaxobsWarning")


def departures(true_std, assigned_std=1.0, **columns):
    """From a system with a tiny B, so that the departures are the errors."""
    errors = np.random.default_rng(0).normal(0, true_std)
    columns |= {
        "observed": errors,
        "background": 0.0,
        "analysis": 1e-5 * errors,
        "assigned_variance": np.square(assigned_std),
    }
    arrays = np.broadcast_arrays(*columns.values())
    return xarray.Dataset({k: ("obs", x) for k, x in zip(columns, arrays, strict=True)})


def errors_in_ufo(lines, std, **metadata):
    """Apply the filters to one variable's locations, by the rules of UFO's `where`."""
    for entry in yaml.safe_load(lines)["obs filters"]:
        assert entry["defer to post"] is True
        is_chosen = True
        for condition in entry.get("where", []):
            values = np.array(metadata[condition["variable"]["name"].split("/")[1]])
            below = np.greater_equal if condition.get("max_exclusive") else np.greater
            is_chosen &= ~(values < condition["minvalue"]) & ~below(
                values, condition["maxvalue"]
            )
            is_chosen &= np.isfinite(values) | (condition.get("value") != "is_valid")
        action = entry["action"]
        new = action.get("error parameter") or std * action["inflation factor"]
        std = np.where(is_chosen, new, std)
    return std


DEPTH = np.tile([10.0, 500, 3000], 1500)
BY_LAYER = departures(
    np.where(DEPTH < 120, 1, 0.1), depth=DEPTH, type="waterTemperature"
)


def test_jedi_gets_a_filter_for_each_layer(tmp_path):
    result = xr.diagnose(BY_LAYER, by="type,layer:0/120/2000")
    lines = xr.export(result, tmp_path / "R.nc", to="jedi")
    depths = [0, 119.9, 120, 2000, 2001, np.nan]
    assert_allclose(
        errors_in_ufo(lines, 7.0, depth=depths), [1, 1, 0.1, 0.1, 7, 7], rtol=0.06
    )
    assert "# not written, outside the bins: waterTemperature\n" in lines
    lines = xr.export(result, tmp_path / "R.nc", to="jedi", select={"depth": 1060})
    assert_allclose(
        errors_in_ufo(lines, 7.0, depth=depths), [7, 7, 0.1, 0.1, 7, 7], rtol=0.06
    )


def test_jedi_scales_boxes_once_in_either_convention_of_longitude(tmp_path):
    lon, std = np.tile([-100.0, 100], 3000), np.repeat([1.0, 3], 3000)
    dataset = departures(
        std * np.where(lon < 0, 2, 1), std, longitude=lon, latitude=5.0, type="sst"
    )
    lines = xr.export(xr.diagnose(dataset, by="box:20"), tmp_path / "R.nc", to="jedi")
    places = {"longitude": [-100, 260, 100, 0, 100], "latitude": [5, 5, 5, 5, 20]}
    assert_allclose(errors_in_ufo(lines, 3.0, **places), [6, 6, 3, 3, 3], rtol=0.05)


def test_jedi_selects_by_the_names_and_units_of_its_own_files(tmp_path):
    data = constructed.sample(0, 90)
    groups = {"ombg": data.omb, "oman": data.omb / 2, "ObsError": np.full(90, 0.7)}
    path = constructed.ioda(tmp_path / "a.nc4", data, groups, version=2)
    lines = xr.export(xr.diagnose(path, by="layer"), tmp_path / "R.nc", to="jedi")
    std = errors_in_ufo(lines, 7.0, air_pressure=[5e4, 500])
    assert (std < 1).tolist() == [True, False]


@pytest.mark.parametrize("to", ["jedi", "gsi"])
def test_a_key_that_the_format_cannot_express_is_refused(tmp_path, to):
    dataset = BY_LAYER.assign(
        scan=("obs", np.arange(4500) % 2), channel=0 * BY_LAYER.depth + 1
    )
    result = xr.diagnose(dataset, by="channel,scan")
    with pytest.raises(ValueError, match="cannot tell observations apart by `scan`"):
        xr.export(result, tmp_path / "R", to=to, select={"scan": 1}, total_channels=5)
    assert not list(tmp_path.iterdir())


def test_perturbed_observations_are_flagged(tmp_path):
    data = constructed.sample(0, 90)
    for noise, flags in ((data.rng.normal(size=90), Flag.PERTURBED), (0, 0)):
        groups = {
            "ombg": data.omb,
            "oman": data.omb / 2,
            "EffectiveObsValue": data.observed + noise,
        }
        result = xr.diagnose(constructed.ioda(tmp_path / "a.nc4", data, groups))
        assert result["recommended_flags"] & Flag.PERTURBED == flags
        assert ("Use the control member" in result.attrs["warnings"]) == bool(flags)


def test_passive_channels_stay_out_of_an_rcov(tmp_path):
    data = constructed.sample(0, 400, 3)
    field = np.sin(data.lon / 6)[:, None]
    data.lat, data.std = data.lat / 30, np.ones((400, 3))
    data.lon, files = (
        data.lon / 6,
        [tmp_path / f"diag_iasi_{x}.nc4" for x in ("ges", "anl")],
    )
    constructed.gsi_radiances(files[0], data, data.omb / 2 + field)
    constructed.gsi_radiances(files[1], data, data.omb / 2)
    result = xr.diagnose(files, passive=True)
    assert result["recommended_variance"].notnull().all()
    lines = xr.export(result, tmp_path / "Rcov", to="gsi", force=True)
    rcov = read_rcov(tmp_path / "Rcov")
    assert (rcov.channels.tolist(), rcov.total_channels) == ([16, 49], 3)
    assert_allclose(
        rcov.covariance.diagonal(), result["recommended_variance"][::2], 1e-6
    )
    assert (
        "not written, passive: brightness_temperature iasi_metop-b channel 38" in lines
    )
    lines = xr.export(result, tmp_path / "R.nc", to="jedi", force=True)
    assert lines.count('name: "brightnessTemperature"') == 3


@pytest.mark.parametrize(
    "names",
    [
        ["temperature", "eastward_wind", "northward_wind"],
        ["airTemperature", "windEastward", "windNorthward"],
    ],
)
def test_an_errtable_is_scaled_by_type_and_layer(tmp_path, names):
    levels = np.linspace(1100, 0, 33)
    row = " 0.12000E+01 0.20000E+01 0.30000E+01 0.10000E+10 0.10000E+10"
    block = "".join(f" {level:12.5E}{row}\n" for level in levels)
    template = tmp_path / "errtable"
    template.write_text("".join(f" {x} OBSERVATION TYPE\n{block}" for x in (120, 220)))
    pressure = np.tile([850.0, 300], 6000)
    kind = np.repeat([*names, "ozone"], 3000)
    platform = np.where(kind == names[0], "120", "220")
    true = np.where(kind == names[0], np.where(pressure > 500, 2, 1), 0.5)
    dataset = departures(true, pressure=pressure, type=kind, platform=platform)
    result = xr.diagnose(dataset, by="type,platform,layer:200/500/1100")
    lines = xr.export(result, tmp_path / "new", to="errtable", template=template)

    old, new = (x.read_text().splitlines() for x in (template, tmp_path / "new"))
    assert [len(x) for x in new] == [len(x) for x in old]
    assert new[::34] == old[::34]
    ratios = np.divide(
        *(np.loadtxt(x[1:34] + x[35:]).reshape(2, 33, 6)[..., 1:] for x in (new, old))
    )
    expected = np.ones((2, 33, 5))
    expected[0, levels >= 500, 0], expected[1, levels >= 200, 2] = 2, 0.5
    assert_allclose(ratios, expected, rtol=0.06)
    assert lines.count("not written, matched no row: ozone") == 2
    template.write_text("\n".join(old[:20]))
    with pytest.raises(ValueError, match="ends before a report type has its 33 levels"):
        xr.export(result, tmp_path / "new", to="errtable", template=template)


def test_roms_surface_rows_get_the_top_layers_error(tmp_path):
    variables = constructed.roms_observations(constructed.sample(0, 4))
    variables |= {
        "obs_depth": ("datum", [30.0, -500, 30, -500]),
        "obs_type": ("datum", [6, 6, 7, 7]),
    }
    template = constructed.roms(tmp_path / "obs.nc", variables)
    result = xr.diagnose(
        BY_LAYER.assign(type=("obs", ["temperature"] * 4500)), by="layer:0/20/1000/4000"
    )
    lines = xr.export(result, tmp_path / "new.nc", to="roms", template=template)
    new = xarray.load_dataset(tmp_path / "new.nc", decode_times=False)["obs_error"]
    assert_allclose(new[:2], [1, 0.01], rtol=0.1)
    assert_array_equal(new[2:], variables["obs_error"][1][2:])  # Those are salinities.
    assert "# not written, matched no row: depth 2500\n" in lines
    constructed.roms(
        template, variables | {"obs_depth": ("datum", [30.0, 12.5, 30, -500])}
    )
    with pytest.raises(ValueError, match="1 observations are at model levels below"):
        xr.export(result, tmp_path / "other.nc", to="roms", template=template)


def test_dart_keeps_a_pattern_unless_told_to_replace_it(tmp_path):
    sequence = users_files.dart_cycle(0, 4000)
    std = np.tile([0.5, 5], 2000)
    path = tmp_path / "obs_seq"
    path.write_bytes(dataclasses.replace(sequence, variance=std**2).encode("<f8"))
    kind = io.read_departures(path)["type"].values
    result = xr.diagnose(departures(std * np.tile([0.5, 1], 2000), std, type=kind))
    for scale, expected in ((None, [1 / 16, 25]), (False, [12.5, 12.5])):
        xr.export(result, tmp_path / "new", to="dart", template=path, scale=scale)
        new = io.read_departures(tmp_path / "new")["assigned_variance"]
        assert_allclose(new, np.tile(expected, 2000), rtol=0.1)


@pytest.mark.parametrize(
    ("in_template", "expected"), [([1, 2.25], [4, 9]), ([3, 6], [4, 4])]
)
def test_a_pattern_in_the_template_alone_is_kept(tmp_path, in_template, expected):
    sequence = users_files.dart_cycle(0, 4000)
    variance = np.tile(in_template, 2000).astype(float)
    path = tmp_path / "obs_seq"
    path.write_bytes(dataclasses.replace(sequence, variance=variance).encode("<f8"))
    rows = io.read_departures(path)
    place = {"longitude": 5.0, "latitude": 5.0}
    dataset = departures(np.full(4000, 2.0), type=rows["type"].values, **place)
    xr.export(xr.diagnose(dataset), tmp_path / "new", to="dart", template=path)
    new = io.read_departures(tmp_path / "new")["assigned_variance"]
    assert_allclose(new, np.tile(expected, 2000), rtol=0.15)

    later = dataset.assign(assigned_variance=("obs", variance))
    in_boxes = xr.assigned_variance(xr.diagnose(dataset, by="box"), later)
    assert_allclose(in_boxes, np.tile(expected, 2000), rtol=0.15)


def test_any_result_becomes_a_table(tmp_path):
    result = xr.diagnose(BY_LAYER.isel(obs=slice(60)), by="type,layer:0/120/2000")
    lines = xr.export(result, tmp_path / "R.csv", to="table")
    table = pandas.read_csv(tmp_path / "R.csv")
    assert_allclose(
        table[["depth_from", "depth_to"]], [[0, 120], [120, 2000], [np.nan] * 2]
    )
    assert_allclose(table["std"] ** 2, result["recommended_variance"])
    assert_allclose(table["variance_high"], result["recommended_high"])
    assert table["flags"].str.contains("few").all()
    assert "3 of them are flagged" in lines
