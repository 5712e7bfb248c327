from pathlib import Path

import pytest

from playing import POINTS
from ptxdesign import InputError, design, load_pulse


def test_a_file_that_ends_inside_a_shape_is_refused(case):
    design(case.maps, K=2, solver="mp", reference_volts=100, out=".", no_report=True, **POINTS)
    text = Path("pulse.seq").read_text()
    Path("cut.seq").write_text(text[: text.index("\n", text.index("num_samples"))])
    with pytest.raises(InputError, match="truncated"):
        load_pulse("cut.seq")
