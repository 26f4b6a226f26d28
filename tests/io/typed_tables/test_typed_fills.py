"""Fills and detection limits as people type them: read right, or refused by name."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxobs.geometry import Status
from tests.io.typed_tables.samples import sample


def test_words_and_detection_limits_among_the_values():
    with pytest.raises(ValueError, match=r"line 3: 'n.d.' .*--missing 'n.d.'"):
        sample("not_detected")
    data = sample("not_detected", missing=["n.d."])
    assert_array_equal(data.values, [0.31, np.nan, 0.025])
    assert_array_equal(data.metadata.detection_limit, [np.nan, np.nan, 0.05])
    assert "'<0.05' is 0.025" in data.notes[0]
    assert np.isnan(sample("not_detected", missing=["N.D.", "<0.05"]).values[1:]).all()


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("year,doy|2024,13|2024,999", "time"),
        ("year,month,day|2024,1,13|2024,-9,13", "time"),
        ("year,month,day|2024,1,13|-9999,1,13", "time"),
        ("depth|10|-999", "depth"),
        ("depth|10|-9", "depth"),
        ("depth|10|99999", "depth"),
        ("pressure|10|-999", "depth"),
    ],
)
def test_a_fill_that_cannot_be_real_is_missing(read, text, name):
    data = read(text)
    assert_array_equal(data.metadata[name].isnull(), [False, True])
    assert "is taken as missing" in data.notes[0]


@pytest.mark.parametrize(
    "fill",
    [999.999, -999.999, 99.999, -99.999, -9.999, -9.9, -9, -888, -1, -9.99e-29, 9999],
)
def test_fills_among_salinities(read, fill):
    text = f"v|37.51|38.02|{fill}|37.93|38.11"
    with pytest.raises(ValueError, match=rf"line 4: {fill:g} looks like a fill"):
        read(text)
    assert read(text, missing=[fill]).given_status[2] == Status.MISSING
    assert read(text, missing=[np.nan]).values[2] == fill


@pytest.mark.parametrize(
    "values",
    [
        [-1, 0.5, 4.2, 12.5],
        [-9, -12.5, 3.1, 0.2],
        [9.99, 9.9, 9, 10.1],
        [99.9, 80.5, 102.3, 95.1],
        [-1, 1, 0, 2],
    ],
)
def test_real_values_that_look_like_fills_stay(read, values):
    assert_array_equal(read("v|" + "|".join(map(str, values))).values, values)


def test_minus_nine_among_nutrients(read):
    with pytest.raises(ValueError, match="-9 looks like a fill"):
        read("v|0.02|12.5|-9|44.1")
