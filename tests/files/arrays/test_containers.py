import gzip
import struct

import h5py
import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from cases import mat, mat73, nifti, npy
from ptxdesign import InputError
from ptxdesign.files.arrays.formats import matching_files, open_file


def only_array(path):
    (variable,) = open_file(path).variables.values()
    return variable.read()


@pytest.mark.parametrize("kind", [nib.Nifti1Pair, nib.Nifti2Pair])
@pytest.mark.parametrize("name", ["m.hdr", "m.img", "m.img.gz", "m.hdr.gz"])
def test_a_nifti_pair_opens_from_either_half(case, tmp_path, kind, name):
    affine = case.moved((10, 20, 30), (4, 5, 6)).affine
    path = nifti(tmp_path / name, case.values, affine, kind=kind, big_endian=kind is nib.Nifti1Pair)
    assert_array_equal(only_array(path), case.values)
    assert_allclose(open_file(path).affine, affine, atol=1e-4)
    assert matching_files(tmp_path / "m.*")[0].name.startswith("m.img") and len(matching_files(tmp_path / "m.*")) == 1


def test_half_a_pair_and_analyze_are_refused_by_name(case, tmp_path):
    nib.save(nib.AnalyzeImage(case.b0, case.affine), tmp_path / "a.img")
    with pytest.raises(InputError, match="Analyze"):
        open_file(tmp_path / "a.hdr")
    (tmp_path / "a.img").unlink()
    with pytest.raises(InputError, match=r"a\.img is missing"):
        open_file(tmp_path / "a.hdr")


@pytest.mark.parametrize("form", ["plain", "gzip", "extension", "no flag bytes"])
def test_a_vox_offset_of_zero(case, tmp_path, form):
    image = nib.Nifti1Image(case.values, case.affine)
    if form == "extension":
        image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"a remark of some length"))
    data = bytearray(image.to_bytes())
    data[108:112] = struct.pack("<f", 0)
    if form == "no flag bytes":
        del data[348:352]
    (path := tmp_path / ("m.nii.gz" if form == "gzip" else "m.nii")).write_bytes(
        gzip.compress(data) if form == "gzip" else data
    )
    assert_array_equal(only_array(path), case.values)


def test_matlab_v4(case, tmp_path):
    savemat(path := tmp_path / "m.mat", {"s": case.profiles}, format="4")
    assert_array_equal(only_array(path), case.profiles)
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(InputError, match="truncated"):
        open_file(path)


def test_cells_and_struct_arrays_count_in_fortran_order(tmp_path):
    cells, structs = np.empty((2, 2), object), np.empty((2, 2), [("b1", object)])
    for row, column in np.ndindex(2, 2):
        cells[row, column], structs[row, column] = {"b1": row + 2 * column}, (row + 2 * column,)
    older = mat(tmp_path / "v5.mat", cells=cells, structs=structs)
    with h5py.File(newer := mat73(tmp_path / "v73.mat"), "r+") as file:
        numbers = [file.create_dataset(f"#refs#/{n}/b1", data=[[n]]) for n in range(4)]
        for name, items in (("cells", [number.parent for number in numbers]), ("structs/b1", numbers)):
            file.create_dataset(name, data=np.reshape([item.ref for item in items], (2, 2)), dtype=h5py.ref_dtype)
        file["cells"].attrs["MATLAB_class"] = "cell"
    for stored in map(open_file, (older, newer)):
        for name in ("cells", "structs"):
            assert [stored.named(f"{name}[{n}].b1").read().item() for n in range(4)] == [0, 1, 2, 3]
            with pytest.raises(InputError, match=rf"no cell {name}\[4\]"):
                stored.named(f"{name}[4].b1")


def test_an_index_of_the_last_axis(case, tmp_path):
    for path, name in (
        (mat(tmp_path / "m.mat", a={"b": case.values}), "b"),
        (npy(tmp_path / "m.npy", case.values), ""),
    ):
        assert_array_equal(open_file(path).named(f"{name}[2]").read(), case.values[..., 2])
        with pytest.raises(InputError, match="no index 4"):
            open_file(path).named(f"{name}[4]")


def test_a_pattern_is_in_natural_order_and_existing_names_are_literal(tmp_path):
    (folder := tmp_path / "scan [1]").mkdir()
    for name in ("tx10.npy", "tx2.npy", "tx1.npy", "tx1.json", "._tx1.npy"):
        npy(folder / name, np.ones(1))
    assert [path.name for path in matching_files(folder / "*tx*")] == ["tx1.npy", "tx2.npy", "tx10.npy"]
    assert matching_files(npy(folder / "tx[12].npy", np.ones(1))) == [folder / "tx[12].npy"]
    with pytest.raises(InputError, match="no such file"):
        matching_files(folder / "rx*.npy")
