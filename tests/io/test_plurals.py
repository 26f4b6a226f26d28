"""Messages agree in number with what they count."""

import pandas
import pytest
import xarray

from jaxobs import JaxobsWarning, io, xr


@pytest.mark.parametrize(("row", "words"), [("3", "1 field,"), ("3,4", "2 fields,")])
def test_the_fields_of_a_short_row(tmp_path, row, words):
    path = tmp_path / "t.csv"
    path.write_text(f"lon,lat,v\n1,2,3\n{row}\n4,5,6\n")
    with pytest.raises(ValueError, match=f"line 3 has {words}"):
        io.read_observations(path)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("omb,error\n1,2\n", "'error' is not taken into account. To use it,"),
        ("omb,a_err,b_err\n1,2,3\n", "'b_err' are not taken into account. To use one,"),
        ("omb,truth\n1,2\n", "'truth' is not read"),
        ("omb,member_1,member_2\n1,2,3\n", "'member_2' are not read"),
    ],
)
def test_the_columns_that_are_not_used(tmp_path, text, words):
    path = tmp_path / "t.csv"
    path.write_text(text)
    assert words in io.read_departures(path).notes


@pytest.mark.parametrize(
    ("depths", "words"),
    [
        ([0, 50], "1 observation over 10 m from it is outside"),
        ([0, 50, 60], "2 observations over 10 m from it are outside"),
    ],
)
def test_the_observations_below_a_single_level(depths, words):
    model = xarray.DataArray([[1.0, 2], [3, 4]], {"lat": [40, 42], "lon": [4, 6]})
    rows = pandas.DataFrame({"lon": 5, "lat": 41, "depth": depths, "v": 2.0})
    with pytest.warns(JaxobsWarning, match=words):
        xr.collocate(rows, model, "v")
