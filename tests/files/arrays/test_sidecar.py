import pytest

from ptxdesign.files.arrays.sidecar import read_sidecar

TEXT = '{\r\n "InstitutionName": "Universität",\r\n "units": " rad/s",\r\n "MagneticFieldStrength": "7"\r\n}'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_any_encoding(tmp_path, encoding):
    (tmp_path / "sub-01.v2.json").write_bytes(TEXT.encode(encoding))
    sidecar = read_sidecar(tmp_path / "sub-01.v2.nii.gz")
    assert (sidecar.units, sidecar.field_t, sidecar.fault) == ("rad/s", 7, None)


@pytest.mark.parametrize("text", ["", "[1]", '{"Units": "Hz"', '{"Units": "Hz", "Units": "T"}', '{"Units": "µT"}'])
def test_what_cannot_be_read_gives_a_fault_and_no_unit(tmp_path, text):
    (tmp_path / "a.json").write_text(text, "cp1252")
    sidecar = read_sidecar(tmp_path / "a.nii")
    assert sidecar.units is None and "a.json" in sidecar.fault
