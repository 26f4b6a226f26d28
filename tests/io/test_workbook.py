import datetime
import zipfile

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

from jaxobs.io import read_departures, read_observations
from jaxobs.io._tables import _workbook

TABLE = [
    ["lon", "lat", "omb [K]", "date", "time"],
    [1, 2, 0.1, datetime.date(2024, 2, 1), datetime.time(6, 30)],
    [],
    [3, "4"],
]


@pytest.fixture
def book(tmp_path):
    def book(**sheets):
        workbook = openpyxl.Workbook()
        workbook.remove(workbook.active)
        for title, rows in sheets.items():
            sheet = workbook.create_sheet(title)
            for row in rows:
                sheet.append(row)
        workbook.save(tmp_path / "book")
        return tmp_path / "book"

    return book


def test_the_table_is_found_among_notes_and_titles(book):
    shifted = [["Cruise 7"], [], *([None, *row] for row in TABLE)]
    path = book(notes=[["From", 2020, 2024]], empty=[], data=shifted)
    table = read_observations(path)
    assert list(table) == ["lon", "lat", "omb", "date", "time"]
    assert_array_equal(table["lat"], [2, 4])
    assert_array_equal(table["omb"], [0.1, np.nan])
    assert list(table.encoding["lines"]) == [4, 6]
    times = np.array(["2024-02-01T06:30", "NaT"], "M8[s]")
    assert_array_equal(read_departures(path).time, times)


def test_two_tables_need_a_choice(book):
    path = book(first=TABLE, second=TABLE[:2])
    with pytest.raises(ValueError, match=r"'first', 'second' each hold .*--sheet"):
        read_observations(path)
    with pytest.raises(
        ValueError, match=r"no sheet 'third'\. It has 'first', 'second'"
    ):
        read_observations(path, sheet="third")
    assert read_departures(path, sheet="Second").sizes["obs"] == 1


def rewritten(path, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content.replace(old, new))
    return path


def test_a_formula_gives_its_saved_result_and_is_never_a_gap(book):
    path = book(data=[*TABLE[:2], [3, 4, "=A3*2"]])
    with pytest.raises(ValueError, match=r"line 3: '=A3\*2' .* save it"):
        read_departures(path)
    rewritten(path, b"</f><v />", b"</f><v>6</v>")
    rewritten(path, b"</f><v></v>", b"</f><v>6</v>")
    assert_array_equal(read_observations(path)["omb"], [0.1, 6])


def test_damage_and_size_are_refused(book, monkeypatch):
    with pytest.raises(ValueError, match="book: damaged"):
        read_observations(rewritten(book(data=TABLE), b"</sheetData>", b"<"))
    path = book(data=TABLE)
    monkeypatch.setattr(_workbook, "MOST_UNPACKED_BYTES", 100)
    with pytest.raises(ValueError, match="Save the sheet as CSV"):
        read_observations(path)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(ValueError, match="cut short"):
        read_observations(path)
