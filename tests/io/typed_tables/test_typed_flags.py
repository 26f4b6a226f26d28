"""Quality flags as people type them: read right, or refused by name."""

import pytest
from numpy.testing import assert_array_equal

from jaxobs.geometry import Status


@pytest.mark.parametrize(
    ("text", "used"),
    [
        ("qc|1|2|4", "110"),
        ("v_QC|1|3|1|9", "1010"),
        ("QF_v|1|4", "10"),
        ("Quality Flag|1||4", "110"),
        ("V_FLAG_W|2|6|3|1", "1100"),
        ("flag|2|6|2|4", "1110"),
        ("flag|good|Bad|probably good|suspect", "1010"),
        ("status|ok|rejected", "10"),
        ("status|drogued|undrogued", "11"),
        ("v_WODflag|0|1", "10"),
        ("qc|0|0", "11"),
        ("vf|2|2|4", "110"),
        ("t,t_qc|5,1|6,4", "11"),
        ("temp_qc|1|4", "11"),
        ("v_qc,position_qc|1,1|1,4|4,1|1,0", "1001"),
        ("depth,depth_qc|5,1|6,4|7,1", "101"),
        ("v,flag,t,flag|38.1,1,5,4|38.2,4,6,1", "10"),
        ("water_quality|55.3|4", "11"),
    ],
)
def test_flags_are_used_by_default(read, text, used):
    assert_array_equal(read(text).given_status == Status.USED, [x == "1" for x in used])


@pytest.mark.parametrize(
    ("text", "message", "options", "used"),
    [
        ("qc|0|0|1", r"0 \(2 rows\), 1 \(1 row\).*--accept", {"accept": [0]}, "110"),
        ("qc|3|3|1", r"1 \(1 row\), 3 \(2 rows\)", {"accept": ["3"]}, "110"),
        ("quality_level|5|5|2", "'quality_level'", {"accept": [4, 5]}, "110"),
        ("flag|A|B|A", r"A \(2 rows\), B", {"accept": ["A"]}, "101"),
        ("flag|||1", r"blank \(2 rows\)", {"flag": "none"}, "111"),
        ("ice_flag|1|4", "'ice_flag'.*--flag", {"ignore": ["ice_flag"]}, "11"),
        ("ice_flag|1|4", "'ice_flag'.*--ignore", {"flag": "ice_flag"}, "10"),
        ("qc|4|4", r"every value .* 4 \(2 rows\)", {"accept": [4]}, "11"),
    ],
)
def test_an_unknown_scheme_is_refused_with_its_values(
    read, text, message, options, used
):
    with pytest.raises(ValueError, match=message):
        read(text)
    status = read(text, **options).given_status
    assert_array_equal(status == Status.USED, [x == "1" for x in used])


def test_a_flagged_row_may_hold_anything(read):
    data = read("depth,v,qc|10,38.1,1|20,38.2,1|-4e7,-999,4")
    assert_array_equal(data.given_status, [Status.USED, Status.USED, Status.MISSING])
