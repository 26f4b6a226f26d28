import json
import re

import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxobs.io._formats._jedi import jedi_error_lines, write_jedi


@pytest.mark.parametrize(
    ("key", "axis", "labels"),
    [("channels", "nchannels", [38, 16, 49]), ("variables", "nvars", ["u", "v", "q"])],
)
def test_the_file_and_the_lines_together_give_the_covariance(
    tmp_path, key, axis, labels
):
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
    std = np.array(re.findall(r"error parameter: (\d+\.\d+)\n", lines), float)
    assert_allclose(correlation * np.outer(std, std), covariance, 1e-6)
    assert_allclose(kept, std, 1e-6)
    selected = re.findall(r'(?:channels: |name: ")(\d+|\w)\b', lines)
    assert selected == list(map(str, labels))
    assert lines == (
        "obs error:\n  covariance model: cross variable covariances\n"
        f'  input file: "{path}"\n'
    ) + jedi_error_lines(covariance.diagonal(), **{key: labels})


@pytest.mark.parametrize(
    "name", ["a: b # c", '"\\', "*alias", "{a}", "no", "température"]
)
def test_names_stay_text(name):
    for lines in (
        jedi_error_lines([1.0], variables=[name]),
        jedi_error_lines([1.0], channels=[1], variable_name=name),
    ):
        assert json.loads(lines.splitlines()[3].removeprefix("  - name: ")) == name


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
    with pytest.raises(ValueError, match="Variance 2 is"):
        jedi_error_lines([1, variance], channels=[1, 2])
