"""Depths and pressures as people type them: read right, or refused by name."""

import pytest
from numpy.testing import assert_allclose

from tests.io.typed_tables.samples import sample


@pytest.mark.parametrize("name", ["bottom_depth", "bottom_depth_pressure"])
def test_a_bottom_depth_does_not_pass_for_the_samples(name):
    data = sample(name)
    assert_allclose(data.metadata.depth, [9.92, 99.2], rtol=1e-3)
    assert "'DEPTH' lies below the samples" in data.notes[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("depth [cm]|5000", 50),
        ("depth|-50", 50),
        ("Depth (feet)|100", 30.48),
        ("depth_ft|100", 30.48),
        ("Depth in feet|100", 30.48),
        ("depth,depth_units|100,ft", 30.48),
        ("absolute pressure [dbar]|60.1325", 49.6),
        ("depth [fathoms]|10", 18.288),
        ("Sample Depth (m),Bottom Depth (m)|50,2500", 50),
        ("water_depth,depth|2500,50", 50),
        ("depth_m,depth_ft|30.48,100", 30.48),
        ("altitude|-50", 50),
        ("pressure|50", 49.6),
        ("PRES|50", 49.6),
        ("depth [dbar]|50", 49.6),
        ("P [db]|50", 49.6),
        ("pressure [kPa]|500", 49.6),
        ("pressure [bar]|5", 49.6),
        ("depth,pressure|50,51.2", 50),
        ("depth,pressure|,50", 49.6),
        ("depth,pressure|5,1013", 5),
        ("depth,air_pressure|5,1013", 5),
    ],
)
def test_depths(read, text, expected):
    assert_allclose(read(text).metadata.depth, expected, rtol=1e-3)


@pytest.mark.parametrize(
    "text", ["pressure [hPa]|1013", "bottom_depth|2500", "z_score|1"]
)
def test_what_is_not_a_depth(read, text):
    assert "depth" not in read(text).metadata
