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
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal
from PIL import Image
from scipy.io import savemat

import cases
import ptxdesign
from cases import cfl, mat, mat73, nifti, npy, npz
from ptxdesign import InputError, Scanner, load_maps, load_scanner
from ptxdesign.files.arrays.formats import open_file, split_source
from ptxdesign.files.results.manifest import read_manifest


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


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_scanner_file_encodings(encoding, tmp_path):
    text = '# réglages, 10 µs\r\nmax_grad = 72.5\r\ngradient_axes = "LAI"\r\nchannel_order = [1, 0]\r\n'
    assert load_scanner(written(tmp_path / "s.toml", text.encode(encoding))) == Scanner(
        max_grad=72.5, gradient_axes="LAI", channel_order=(1, 0)
    )


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("max_slwe = 1", "Did you mean 'max_slew'"),
        ('max_grad = "40"', "Give a number"),
        ("max_grad = 40,5", "decimal point"),
        ("max_sar = nan", "Give a number"),
        ('gradient_axes = "LRI"', "one each"),
        ("channel_order = [1, 2]", "counting from 0"),
        ("[limits]", "no sections"),
    ],
)
def test_bad_scanner_files(line, cause, tmp_path):
    with pytest.raises(InputError, match=f"s.toml: .*{cause}"):
        load_scanner(written(tmp_path / "s.toml", line.encode()))


WRITERS = {
    "a.nii.gz": lambda path, values: nifti(path, values, np.eye(4)),
    "a.npy": npy,
    "a.npz": lambda path, values: npz(path, a=values),
    "a.mat": lambda path, values: mat(path, a=values),
    "b.mat": lambda path, values: mat73(path, a=values),
    "a.cfl": cfl,
}


@given(
    arrays(np.complex64, st.tuples(*[st.integers(1, 4)] * 4), elements=st.complex_numbers(max_magnitude=1e6, width=64))
)
def test_readers_round_trip(tmp_path, values):
    for name, write in WRITERS.items():
        (variable,) = open_file(write(tmp_path / name, values)).variables.values()
        assert_array_equal(variable.read(), values)


@pytest.fixture(scope="module")
def sound_files(tmp_path_factory):
    folder, case = tmp_path_factory.mktemp("sound"), cases.head((5, 6, 1), 20.0, 2)
    nifti(folder / "m.nii", case.values, case.affine)
    npy(folder / "m.npy", case.values)
    savemat(folder / "m.mat", {"Adj": cases.adjustment(case), "about": "text", "cell": np.array([1, "a"], object)})
    cfl(folder / "m.cfl", case.values)
    settings = {"pulse": "kt-points", "flip_deg": 5, "b1_units": "relative", "subpulse_us": 20, "no_report": True}
    ptxdesign.design(case.maps, case.target, 2, solver="mp", out=folder, **settings)
    (folder / "s.toml").write_text('max_grad = 40\ngradient_axes = "LAI"\nchannel_order = [1, 0]\nrotation = "pauly"\n')
    (folder / "m.csv").write_text('name;coils;K\na;"m.nii";2\n')
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def read_maps(path):
    return ptxdesign.inspect(path)


PARSERS = {
    **dict.fromkeys(["m.nii", "m.npy", "m.mat", "m.hdr"], read_maps),
    **dict.fromkeys(["pulse.ini", "pulse.seq", "pulse.npz"], ptxdesign.load_pulse),
    "design.npz": ptxdesign.load_design,
    "s.toml": load_scanner,
    "m.csv": lambda path: read_manifest(path, ["name", "coils", "K"]),
}


@pytest.mark.parametrize("name", PARSERS)
@settings(max_examples=60)
@given(seed=st.integers(0, 2**32))
def test_damage_raises_only_the_documented_exception(name, sound_files, tmp_path, seed):
    rng, data = np.random.default_rng(seed), bytearray(sound_files[name])
    for place in rng.integers(min(len(data), rng.choice([400, 10**6])), size=rng.integers(1, 4)):
        data[place] = rng.choice([0, 255, ord("9"), ord("\n"), rng.integers(256)])
    for partner in ("m.cfl", "pulse.npz"):
        written(tmp_path / partner, sound_files[partner])
    try:
        assert PARSERS[name](written(tmp_path / name, data[: rng.integers(len(data))] if seed % 5 == 0 else data))
    except InputError as error:
        assert str(tmp_path) in str(error)
