"""No change alters a result by accident."""

import json

import numpy as np
import pytest
from helpers import relative
from small_scans import CASES, STORED, result_of

# Other processors round otherwise, and a solver's steps magnify that.
IMAGE_TOLERANCE, VALUE_TOLERANCE = 3e-3, 0.02
L0_TOLERANCE = 0.02  # a hard threshold turns the last digit of a code into a whole step


def leaves(value, place=""):
    if isinstance(value, dict | list):
        for key, one in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(one, f"{place}/{key}")
    else:
        yield place, value


@pytest.mark.sampled
@pytest.mark.parametrize("case", CASES)
def test_a_small_scan_keeps_its_image_its_findings_and_its_record(case):
    image, record = result_of(case)
    records = dict(map(json.loads, (STORED / "records.jsonl").read_text().splitlines()))
    tolerance = L0_TOLERANCE if record.get("penalty") == "l0" else IMAGE_TOLERANCE
    with np.load(STORED / "images.npz") as images:
        assert relative(image[..., ::3, ::3], images[case.__name__]) < tolerance
    expected = dict(leaves(records[case.__name__]))
    assert dict(leaves(record)) == {
        key: pytest.approx(one, VALUE_TOLERANCE, 5e-3) if isinstance(one, float) else one
        for key, one in expected.items()
    }
