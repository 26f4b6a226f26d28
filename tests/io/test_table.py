import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxobs.io import read_observations

CLEAN = """\
lon,lat,salinity,ship
-4.5,36.25,36.5,Téthys
5.5,42,,Atalante
7.25,43,38.125,Atalante
"""
VARIANTS = {
    "clean": CLEAN.encode(),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "spaces": CLEAN.replace(",,", ",NA,").replace(",", "   ").encode(),
    "padded": CLEAN.replace(",", " , ").encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "Windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "title and comments": f"Cruise 7, leg 2\n# 1, 2, 3\n\n{CLEAN}\n,,,\n".encode(),
    "commented header": f"# {CLEAN}".encode(),
    "units row": CLEAN.replace(
        "ship\n", "ship\ndegrees_east,degrees_north,PSU,\n"
    ).encode(),
    "units in the header": CLEAN.replace("salinity", "salinity [PSU]").encode(),
}


def read(tmp_path, content):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_observations(path)


@pytest.mark.parametrize("variant", VARIANTS)
def test_tables_as_people_save_them(tmp_path, variant):
    table = read(tmp_path, VARIANTS[variant])
    assert_array_equal(table["lon"], [-4.5, 5.5, 7.25])
    assert_array_equal(table["lat"], [36.25, 42, 43])
    assert_array_equal(table["salinity"], [36.5, np.nan, 38.125])
    assert table["ship"][0] == "Téthys"
    assert table["salinity"].attrs == ({"units": "PSU"} if "units" in variant else {})


def test_table_without_a_header(tmp_path):
    table = read(tmp_path, " 1.5e1 2 3 1\n 4 5 6 1\n")
    assert list(table) == ["lon", "lat", "value", "column_4"]
    assert_array_equal(table["lon"], [15, 4])


def test_a_spreadsheet_error_does_not_hide_its_row(tmp_path):
    assert read(tmp_path, CLEAN.replace("5.5", "#DIV/0!")).sizes["obs"] == 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no row of data"),
        ("lon,lat,value\n", "no row of data"),
        (CLEAN + "8,44", "line 5 has 2 fields"),
        (CLEAN + "8,44,38,1,Atalante\n", "line 5 has 5 fields"),
        (CLEAN.replace("Téthys", '"Téthys'), "line 2 has a stray quotation mark"),
        (CLEAN.replace("ship", "lat"), "names 2 columns 'lat'"),
        (b"PK\x03\x04\x00\x00", "Save it as CSV"),
    ],
)
def test_broken_tables_name_the_file_and_the_place(tmp_path, content, message):
    with pytest.raises(ValueError, match=rf"table\.csv.*{message}"):
        read(tmp_path, content)
