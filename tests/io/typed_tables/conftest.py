"""The fixture that writes a small table and reads it back."""

import pytest

from jaxobs.io._standard._options import ReadingOptions
from jaxobs.xr._common._observations import load_observations


@pytest.fixture
def read(tmp_path):
    """Read some columns, with "|" between the rows, and with any others they lack."""

    def read(text, *, placed=True, var="v", **options):
        header, *rows = text.split("|")
        extra = ("lon,lat,", "5.5,40.5,") if placed else ("", "")
        lines = [extra[0] + header, *(extra[1] + row for row in rows)]
        if var not in header.split(","):
            lines = [f"{x},{38 + k / 7 if k else var}" for k, x in enumerate(lines)]
        (tmp_path / "t.csv").write_text("\n".join(lines), encoding="utf-8")
        return load_observations(tmp_path / "t.csv", var, ReadingOptions(**options))

    return read
