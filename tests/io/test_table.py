import gzip
import os
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxobs.io import read_observations
from jaxobs.io._tables import _table, _text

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
    "units parted by spaces": CLEAN.replace(",,", ",NaN,")
    .replace("salinity", "salinity [PSU]")
    .replace("lon", "lon (degrees east)")
    .replace(",", " ")
    .encode(),
    "big-endian UTF-16": f"\ufeff{CLEAN}".encode("utf-16-be"),
    "old Mac": CLEAN.replace("\n", "\r").encode(),
    "accents apart": CLEAN.replace("é", "e\u0301").replace("-", "\u2212").encode(),
    "title with numbers": f"Box,-5,8,36,44\n{CLEAN}".encode(),
    "joined files": CLEAN.replace("7.25", "lon,lat,salinity,ship\n7.25").encode(),
    "Fortran": CLEAN.replace("36.5", "+3.65D+01").encode(),
    "code fence": f"```csv\n{CLEAN}```\n".encode(),
    "gzip": gzip.compress(CLEAN.encode()),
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
        (CLEAN + "\0\0", "line 5 has a zero byte"),
        (b"lon,lat\n\x81\x8d", "Save it as CSV in UTF-8"),
        (b"PK\x03\x04\x00\x00", "Save it as CSV"),
    ],
)
def test_broken_tables_name_the_file_and_the_place(tmp_path, content, message):
    with pytest.raises(ValueError, match=rf"table\.csv.*{message}"):
        read(tmp_path, content)


@pytest.mark.parametrize("words", [["€", "Ã"], ["€", "\x1b[0m"], ["叼猾"], ["°"]])
def test_utf8_is_never_taken_for_a_code_page(tmp_path, words):
    text = "lon;lat;v;s\n" + "".join(f"1;2;3;{word}\n" for word in words)
    assert list(read(tmp_path, text)["s"].values) == words


@pytest.mark.parametrize("delimiter", ["\t", "   "])
def test_a_cell_may_hold_a_space(tmp_path, delimiter):
    text = "lon,lat,v,ship\n1,2,3,Le Suroit\n4,5,6,Europe\n".replace(",", delimiter)
    assert list(read(tmp_path, text)["ship"].values) == ["Le Suroit", "Europe"]


def test_units_that_look_like_numbers(tmp_path):
    table = read(tmp_path, "lon,lat,s,pH\ndegrees_east,degrees_north,1e-3,1\n1,2,3,4")
    assert (table["s"].values.tolist(), table["s"].units) == ([3], "1e-3")


def test_a_first_row_of_gaps_is_not_units(tmp_path):
    assert read(tmp_path, CLEAN.replace("-4.5,36.25,36.5", ",,")).sizes["obs"] == 3


def test_data_behind_a_comment_mark_are_pointed_out(tmp_path):
    table = read(tmp_path, "id,lon,lat,v\nA,1,2,3\n#2,4,5,6\n# checked\n")
    (note,) = table.encoding["notes"]
    assert "1 in all, the first being line 3" in note


@pytest.mark.parametrize(
    ("module", "limit", "message"),
    [
        (_text, "LONGEST_LINE", "line 1 has 3 characters or more"),
        (_table, "MOST_COLUMNS", "has 4 columns, and may have 3"),
        (_table, "MOST_CELLS", "has over 3 cells"),
    ],
)
def test_limits(tmp_path, monkeypatch, module, limit, message):
    monkeypatch.setattr(module, limit, 3)
    with pytest.raises(ValueError, match=message):
        read(tmp_path, CLEAN)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(5 * 10**9)  # Sparse, so it takes no room.
    with pytest.raises(ValueError, match="has 5 GB, and a text file may have 1"):
        read_observations(tmp_path / "huge.csv")


def test_rows_are_not_all_held_as_python_text(tmp_path):
    read(tmp_path, CLEAN)
    text = "lon,lat,v\n" + "10.25,40.25,38.125\n" * 50_000
    tracemalloc.start()
    table = read(tmp_path, text)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert table.encoding["lines"][-1] == 50_001
    assert peak < 8 * len(text)  # All the rows at once would take 20 times.


def test_a_pipe_is_refused_and_not_half_read(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ValueError, match="is a pipe"):
        read_observations(tmp_path / "pipe")


@pytest.mark.parametrize("seed", range(60))
def test_the_quick_way_gives_what_the_careful_one_does(tmp_path, monkeypatch, seed):
    """Each table is regular at its top, and may have one oddity far below."""
    rng = np.random.default_rng(seed)
    rows = [f"s{k % 7},{k},{rng.normal():.17g},leg {k % 2}" for k in range(1100)]
    oddities = (
        *("", ",,,", "NA,NA,NA,NA", "#s,1,2,x", "id,lon,lat,note", "s, +1 ,nan, x "),
        *('s,1,2,"a, b"', 's,1,2, "a"', 's,1,2,"a\nb"', "s,1,1D+02,x", "s,1,n.d.,x"),
        *(
            "s,1,2,e\u0301",
            "s,\u22121,2,x",
            "s,1,,",
            "s,1,-,--",
            's,"1,5",2,x',
            "s,1,inf,x",
        ),
        *('"s","1","2","x"', "s,1,2,x,", "s,0x10,2,x"),
    )
    rows.insert(1050, oddities[seed % len(oddities)])
    text = "\n".join(["id,lon,lat,note", *rows, ""]).encode(
        ["utf-8", "utf-16"][seed > 39]
    )
    quick = read(
        tmp_path, text if seed < 20 or seed > 39 else text.replace(b"\n", b"\r\n")
    )
    monkeypatch.setattr(_table, "regular_columns", lambda *_: None)
    careful = read_observations(tmp_path / "table.csv")
    assert quick.identical(careful)
    assert_array_equal(quick.encoding["lines"], careful.encoding["lines"])
