"""Each fault gets one message with the file, the cause and the fix, and no output."""

import gzip
import io
import pickle
import struct
import zipfile
import zlib

import h5py
import nibabel as nib
import numpy as np
import pytest
from PIL import Image

import cases
import ptxdesign
from cases import cfl, mat, mat73, nifti, npy, npz
from ptxdesign import InputError, load_maps
from ptxdesign.files.arrays.formats import split_source


def written(path, data):
    path.write_bytes(data)
    return path


def halved(path):
    return written(path, path.read_bytes()[: path.stat().st_size // 2])


class Trap:
    def __reduce__(self):
        return open, ("unpickled", "w")


def singular(c, p):
    data = bytearray(nifti(p / "m.nii", c.values, c.affine).read_bytes())
    data[296:312] = data[280:296]
    return written(p / "m.nii", data)


def huge_nifti(c, p):
    header = nib.Nifti1Image(c.values, c.affine).header
    header.set_data_shape((30000, 30000, 100, 8))
    return written(p / "m.nii.gz", gzip.compress(header.binaryblock + bytes(1000)))


def huge_npz(c, p):
    np.lib.format.write_array_header_1_0(
        header := io.BytesIO(), {"descr": "<c16", "fortran_order": False, "shape": (10**5, 10**5, 8)}
    )
    with zipfile.ZipFile(p / "m.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("b1.npy", header.getvalue())
    return p / "m.npz"


def huge_mat(c, p):
    body = zlib.compress(struct.pack("<II", 14, 2**32 - 8) + bytes(100))
    return written(p / "m.mat", mat(p / "m.mat", a=1).read_bytes()[:128] + struct.pack("<II", 15, len(body)) + body)


def huge_mat73(c, p):
    with h5py.File(mat73(p / "m.mat"), "r+") as file:
        file.create_dataset("b1", (8, 10**5, 10**5), [("real", "f8"), ("imag", "f8")], compression="gzip")
    return p / "m.mat"


FAULTS = {
    "missing": (lambda c, p: p / "m.nii", "no such file"),
    "folder": (lambda c, p: p, "is a folder"),
    "empty": (lambda c, p: written(p / "m.npy", b""), "file is empty"),
    "unknown ending": (lambda c, p: written(p / "m.dcm", b"x"), "Use one of"),
    "real": (lambda c, p: nifti(p / "m.nii", np.abs(c.values), c.affine), "--coils-phase"),
    "alternating parts": (lambda c, p: mat(p / "m.mat", b1=c.values.view(np.float32)), "--real-imag"),
    "combined slice": (lambda c, p: nifti(p / "m.nii", c.values.sum(3), c.affine), "single-channel"),
    "combined volume": (
        lambda c, p: nifti(p / "m.nii", cases.head((30, 34, 16), 5.0).values.sum(3), c.affine),
        "single-channel",
    ),
    "raw rfmap": (
        lambda c, p: nifti(p / "m.nii", np.arange(4000, dtype=np.int16).reshape(10, 5, 5, 16), c.affine),
        "tfl_rfmap",
    ),
    "singular": (singular, "singular"),
    "metres called mm": (lambda c, p: nifti(p / "m.nii", c.values, np.diag([0.004, 0.004, 0.004, 1])), "not plausible"),
    "no voxel size": (lambda c, p: npy(p / "m.npy", c.values), "--voxel-mm"),
    "two variables": (lambda c, p: npz(p / "m.npz", a=c.values, b=c.values), "a (14 x 16 x 1 x 4 complex64), b ("),
    "wrong variable": (lambda c, p: p / f"{npz(p / 'm.npz', maps=c.values)}:mapz", "Did you mean 'maps'"),
    "two axes": (lambda c, p: npy(p / "m.npy", np.moveaxis(cases.head((14, 16, 4)).values, 3, 0)), "--channel-axis"),
    "list without mask": (lambda c, p: npy(p / "m.npy", c.profiles), "--mask"),
    "all zero": (lambda c, p: nifti(p / "m.nii", 0 * c.values, c.affine), "zero or NaN everywhere"),
    "too many channels": (lambda c, p: nifti(p / "m.nii", np.tile(c.values, 40), c.affine), "limit of 128"),
    "cut nifti": (lambda c, p: halved(nifti(p / "m.nii", c.values, c.affine)), "truncated"),
    "cut nifti gz": (lambda c, p: halved(nifti(p / "m.nii.gz", c.values, c.affine)), "truncated"),
    "cut npy": (lambda c, p: halved(npy(p / "m.npy", c.values)), "truncated"),
    "cut npz": (lambda c, p: halved(npz(p / "m.npz", a=c.values)), "truncated"),
    "cut mat": (lambda c, p: halved(mat(p / "m.mat", a=c.values)), "truncated"),
    "cut mat 7.3": (lambda c, p: halved(mat73(p / "m.mat", a=c.values)), "truncated"),
    "cut cfl": (lambda c, p: halved(cfl(p / "m.cfl", c.values)), "truncated"),
    "lone cfl": (lambda c, p: written(p / "m.cfl", bytes(8)), "m.hdr is missing"),
    "npy called nifti": (lambda c, p: npy(p / "m.nii", c.values), "Rename it to end in .npy"),
    "pickle": (lambda c, p: written(p / "m.npy", pickle.dumps(Trap())), "pickle"),
    "object array": (lambda c, p: npy(p / "m.npy", np.array([Trap()])), "pickled"),
    "object archive": (lambda c, p: npz(p / "m.npz", a=np.array([Trap()])), "pickled"),
    "huge nifti": (huge_nifti, "above the limit"),
    "huge npz": (huge_npz, "above the limit"),
    "huge mat": (huge_mat, "more than the limit"),
    "huge mat 7.3": (huge_mat73, "above the limit"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_bad_maps(fault, case, tmp_path, run):
    make, cause = FAULTS[fault]
    path = make(case, tmp_path)
    before = set(tmp_path.iterdir())
    result = run("design --K 2 --coils", path, status=2)
    assert cause in result.stderr and split_source(path)[0].name in result.stderr
    assert result.stderr.count("\n") == 1 and not result.stdout
    with pytest.raises(InputError):
        ptxdesign.design(path, K=2)
    assert set(tmp_path.iterdir()) == before


@pytest.mark.parametrize(
    ("role", "make", "cause"),
    [
        ("target", lambda c, p: npy(p / "v.npy", c.target[:, :, 0].T), r"\(16, 14\).*\(14, 16, 1\)"),
        ("target", lambda c, p: Image.new("L", (30, 20)).save(p / "v.png") or p / "v.png", "30 x 20 pixels.*14 x 16"),
        ("target", lambda c, p: npy(p / "v.npy", np.nan * c.target), "NaN"),
        ("mask", lambda c, p: npy(p / "v.npy", 0 * c.mask), "mask is empty"),
        ("mask", lambda c, p: npy(p / "v.npy", c.target), "must be real"),
        ("mask", lambda c, p: nifti(p / "v.nii", c.b0**2, c.moved(shift_mm=(0, 0, 90)).affine), "do not overlap"),
        ("mask", lambda c, p: mat(p / "v.mat", heart=c.mask, body=c.mask), "--mask FILE:NAME"),
        ("weights", lambda c, p: npy(p / "v.npy", c.b0), "negative"),
    ],
)
def test_bad_companions(role, make, cause, case, tmp_path):
    with pytest.raises(InputError, match=f"v\\.[a-z]+: .*{cause}"):
        ptxdesign.design(case.maps, K=1, **{role: make(case, tmp_path)})


def test_a_phase_that_does_not_show_its_unit_is_not_guessed(case):
    with pytest.raises(InputError, match="--phase-units"):
        load_maps(np.abs(case.values), coils_phase=np.angle(case.values) / np.pi, voxel_mm=12)


@pytest.mark.parametrize(
    ("text", "file", "name"),
    [
        (r"C:\data\b1.mat", r"C:\data\b1.mat", None),
        (r"C:\b1.MAT:tx", r"C:\b1.MAT", "tx"),
        ("12:30/m.nii", "12:30/m.nii", None),
    ],
)
def test_drive_letters_are_not_variable_names(text, file, name):
    path, found = split_source(text)
    assert (str(path), found) == (file, name)
