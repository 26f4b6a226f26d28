import numpy as np
import pytest
import xarray

from jaxobs.io import read_observations, write

DATA = xarray.Dataset({"value": ("obs", np.arange(1000.0))})


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_file_cut_short_is_refused(tmp_path, format):
    path = tmp_path / "cut.nc"
    DATA.to_netcdf(path, format=format, engine="netcdf4")
    xarray.testing.assert_equal(read_observations(path), DATA)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(ValueError, match=r"cut\.nc.*cut short"):
        read_observations(path)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "map.nc"
    write(xarray.DataTree(DATA), path)
    unwritable = xarray.Dataset({"a": ("obs", np.array([{}, 1], object))})
    with pytest.raises(ValueError, match="'a'"):
        write(xarray.DataTree.from_dict({"/": None, "obs": unwritable}), path)
    xarray.testing.assert_equal(xarray.load_dataset(path), DATA)
    assert list(tmp_path.iterdir()) == [path]
