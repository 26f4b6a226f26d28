import json

import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxobs.io._formats._jedi import JediFilter, jedi_filter_lines, write_jedi


@pytest.mark.parametrize(
    ("key", "axis", "labels"),
    [("channels", "nchannels", [38, 16, 49]), ("variables", "nvars", ["u", "v", "q"])],
)
def test_the_file_holds_the_covariance(tmp_path, key, axis, labels):
    root = np.random.default_rng(0).normal(size=(3, 9)) * [[1], [300], [1e-7]]
    path, covariance = tmp_path / "r.nc4", root @ root.T
    lines = write_jedi(path, covariance, **{key: labels})
    with netCDF4.Dataset(path) as file:
        assert (file.data_model, list(file.dimensions)) == ("NETCDF4", [axis])
        assert file[key].dtype == (np.int32 if key == "channels" else str)
        assert file[key][:].tolist() == labels
        assert "obserror_covariances" not in file.variables
        correlation = np.array(file["obserror_correlations"][:])
        kept = np.array(file["obserror_standard_deviations"][:])
    assert correlation.dtype == np.float32
    assert_array_equal(correlation, correlation.T)
    assert_array_equal(correlation.diagonal(), 1)
    assert_allclose(correlation * np.outer(kept, kept), covariance, 1e-6)
    assert lines == (
        "obs error:\n  covariance model: cross variable covariances\n"
        f'  input file: "{path}"\n'
    )


@pytest.mark.parametrize(
    "name", ["a: b # c", '"\\', "*alias", "{a}", "no", "température"]
)
def test_names_stay_text(name):
    lines = jedi_filter_lines([JediFilter(name, None, 1e-14)]).splitlines()
    assert json.loads(lines[3].removeprefix("  - name: ")) == name
    assert lines[6] == "    error parameter: 0.0000001"


@pytest.mark.parametrize(
    ("covariance", "options", "message"),
    [
        (
            np.ones((2, 2)) + 1e-9 * np.eye(2),
            {"channels": [1, 2]},
            "definite in float32",
        ),
        ([[1, 0.5], [0.1, 1]], {"channels": [1, 2]}, "not symmetric"),
        (np.eye(2), {}, "either"),
        (np.eye(2), {"channels": [1, 2], "variables": ["u", "v"]}, "either"),
        (np.eye(2), {"channels": [1]}, "shape"),
        (np.eye(2), {"variables": ["u", "u"]}, "2 different names"),
        (np.eye(2), {"variables": "uv"}, "2 different names"),
        (np.eye(2), {"variables": ["u", "v\nfilter: x"]}, "printable"),
    ],
)
def test_what_ufo_cannot_use_is_not_written(tmp_path, covariance, options, message):
    with pytest.raises(ValueError, match=message):
        write_jedi(tmp_path / "r.nc4", covariance, **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("variance", [0, -1, np.nan, np.inf, 1e100])
def test_an_unusable_variance_is_refused(variance):
    with pytest.raises(ValueError, match="variance of 'v' is"):
        jedi_filter_lines([JediFilter("u", None, 1), JediFilter("v", None, variance)])
