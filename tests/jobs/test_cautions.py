from playing import SPOKES
from ptxdesign import design


def test_warnings(case):
    large = " ".join(design(case.maps, case.target, 2, **SPOKES | {"flip_deg": 90}).warnings)
    assert (
        "small-tip model no longer holds" in large and "SAR was not checked" in large and "--reference-volts" in large
    )
    assert "very high" in design(case.maps, K=2, vops=1e5 * case.vops, tr_ms=10, **SPOKES).warnings[0]
    assert not design(case.maps, K=2, vops=case.vops, tr_ms=10, reference_volts=100, **SPOKES).warnings
