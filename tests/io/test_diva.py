import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

from jaxobs.io._formats._diva_case import case_grid
from jaxobs.xr._mapping._diva_case import read_case
from jaxobs.xr._mapping._options import MapOptions
from tests.io.diva_case import COAST, SEA, write_case, write_topography


def read(folder, **given):
    return read_case(folder, MapOptions(**given))


def settings(case):
    names = "grid", "length", "variance", "noise", "background", "error_method"
    return tuple(getattr(case.options, name) for name in names)


def test_a_case_gives_every_setting(tmp_path):
    (write_case(tmp_path / "input") / "contour.depth").touch()
    case = read(tmp_path)
    assert settings(case) == (
        tmp_path,
        pytest.approx(166.792, abs=1e-3),
        2,
        "noise",
        "mean",
        "auto",
    )
    assert_array_equal(case.data.noise, [0.5, 0.25, 0.5])
    assert_array_equal(case.data.time, ["1995-03-18", "1995-03-19", ""])
    assert "contour.depth is not used" in case.notes[0]
    assert_array_equal(case_grid(tmp_path)["mask"], SEA)


def test_options_come_first_and_keep_the_ratio(tmp_path):
    write_case(tmp_path, data="1 41 5\n2 41 6\n3 41 -99\n", varbak=0, ireg=0)
    case = read(tmp_path)
    assert settings(case)[2:] == (1, 0.25, "zero", "none")
    assert case.is_relative
    assert_array_equal(case.data["value"], [5, 6, np.nan])
    case = read(tmp_path, variance=8.0, length=50.0, resolution=0.1)
    assert settings(case) == (None, 50, 8, 2, "zero", "auto")
    assert not case.is_relative


@pytest.mark.parametrize(("change", "length"), [(0, 1.5), (-0.5, (3, 1.5))])
def test_cartesian_cases(tmp_path, change, length):
    case = read(write_case(tmp_path, icoordchange=change))
    assert case.options.length == length
    assert {"x", "y"} <= set(case.data)
    assert case_grid(tmp_path)["mask"].dims == ("y", "x")


@pytest.mark.parametrize(("order", "kind"), [("<", "f4"), (">", "f8")])
def test_topography(tmp_path, order, kind):
    write_topography(write_case(tmp_path, coast=None), order, kind)
    assert_array_equal(case_grid(tmp_path)["depth"] > 0, SEA)
    whole = (tmp_path / "topo.grd").read_bytes()
    for size in (50, 100, 200):
        (tmp_path / "topo.grd").write_bytes(whole[:size])
        with pytest.raises(ValueError, match=r"topo\.grd: .*cut short"):
            case_grid(tmp_path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ireg": None}, "param.par: has 12 values, and needs 13"),
        ({"snr": 0}, "param.par: line 24: `snr` must be positive"),
        ({"nx": 2.5}, "line 18: `nx` must be a whole number"),
        ({"lc": "1.5km"}, "line 2: '1.5km' is not a number"),
        ({"nx": 10**6, "ny": 10**6}, "nodes, and may have"),
        ({"xori": 100}, "coast.cont: leaves no sea"),
        ({"coast": None}, "needs coast.cont, or topo.grd"),
        ({"coast": COAST[:-9]}, "cut short, before the end of contour 2"),
        ({"coast": COAST.replace("\n4\n", "\n3\n")}, "line 6 should hold contour 2"),
        ({"coast": "1" + COAST[1:]}, "line 7 lies past"),
        ({"data": "1 41 5 1\n1 41 6 -1\n"}, "data.dat, line 2: a weight"),
        ({"data": "1 41 5\n1 41 x\n"}, "line 2: 'x' is not a number"),
        ({"data": "1 41\n"}, "needs x, y and a value"),
    ],
)
def test_bad_cases(tmp_path, changes, message):
    write_case(tmp_path, **changes)
    with pytest.raises(ValueError, match=message):
        case_grid(read(tmp_path).options.grid)


@pytest.mark.parametrize(
    ("name", "rows", "noise"), [("mld", 197, 1), ("salinity", 699, 1 / 0.55)]
)
def test_real_cases_have_the_sea_that_diva_gives(shared, name, rows, noise):
    folder = shared / "data/diva" / f"blacksea_{name}"
    by_diva = xarray.load_dataset(folder.parent / "blacksea_mld/MLD_analysed.nc")
    (ours,) = case_grid(folder).values()
    assert_array_equal(ours > 0, by_diva.analyzed_field > -99)
    case = read(folder)
    assert case.data.sizes["obs"] == rows
    assert_allclose(case.options.noise, noise)
