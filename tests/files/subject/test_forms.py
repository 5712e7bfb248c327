"""Every stored form of the same data gives the same design."""

import gzip
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import cases
from cases import adjustment, cfl, mat, mat73, nifti, npy, npz
from ptxdesign import design, load_maps, physics
from ptxdesign.files.subject.vops import load_vops
from ptxdesign.report import plot_excitation


def polar(c, path, encode):
    phase = nifti(path / "phase.nii", encode(np.angle(c.values)), c.affine)
    return nifti(path / "magnitude.nii", np.abs(c.values), c.affine), {"coils_phase": phase}


def scaled_integers(c, path):
    image = nib.Nifti1Image(np.abs(c.values), c.affine)
    image.set_data_dtype(np.int16)  # nibabel then sets scl_slope
    _, options = polar(c, path, lambda phase: phase)
    nib.save(image, path / "magnitude.nii")
    return path / "magnitude.nii", options


def upper_case(c, path):
    plain = nifti(path / "m.nii", c.values, c.affine)
    (named := path / "C: tête 1.NII.GZ").write_bytes(gzip.compress(plain.read_bytes()))
    return named


def listed(c, volume):
    return volume.reshape(-1, *volume.shape[3:], order="F")[c.mask.ravel("F")]


def outside(c, value):
    return np.where(c.mask[..., None], c.values, value)


def metres(affine):
    return np.diag([1e-3, 1e-3, 1e-3, 1]) @ affine


MAP_FORMS = {
    "nifti": lambda c, p: nifti(p / "m.nii", c.values, c.affine),
    "nifti gz": lambda c, p: nifti(p / "m.nii.gz", c.values, c.affine),
    "nifti 2": lambda c, p: nifti(p / "m.nii", c.values, c.affine, kind=nib.Nifti2Image),
    "nifti squeezed": lambda c, p: nifti(p / "m.nii", c.values.squeeze(), c.affine),
    "nifti fifth axis": lambda c, p: nifti(p / "m.nii", c.values[:, :, :, None], c.affine),
    "nifti metres": lambda c, p: nifti(p / "m.nii", c.values, metres(c.affine), units="meter"),
    "nifti qform": lambda c, p: nifti(p / "m.nii", c.values, c.affine, qform_only=True),
    "nifti big-endian": lambda c, p: nifti(p / "m.nii", c.values, c.affine, big_endian=True),
    "odd name": upper_case,
    "radians": lambda c, p: polar(c, p, lambda phase: phase),
    "radians from 0": lambda c, p: polar(c, p, lambda phase: phase % (2 * np.pi)),
    "degrees": lambda c, p: polar(c, p, np.degrees),
    "siemens signed": lambda c, p: polar(c, p, lambda phase: np.round(phase / np.pi * 4096).astype(np.int16)),
    "siemens unsigned": lambda c, p: polar(
        c, p, lambda phase: np.round(phase / np.pi * 2048 + 2048).astype(np.int16) % 4096
    ),
    "scl_slope": scaled_integers,
    "npy": lambda c, p: npy(p / "m.npy", c.values.squeeze()),
    "npy channel first": lambda c, p: npy(p / "m.NPY", np.moveaxis(c.values, -1, 0).squeeze()),
    "npy fortran, signed zeros": lambda c, p: npy(p / "m.npy", np.asfortranarray(outside(c, -0.0))),
    "npz": lambda c, p: npz(p / "m.npz", b1=c.values, mask=c.mask, note="text"),
    "npz named": lambda c, p: f"{npz(p / 'm.npz', b1=c.values, other=c.values.conj())}:b1",
    "mat, NaN outside": lambda c, p: mat(p / "m.mat", tx=outside(c, np.nan).squeeze(), Q=c.vops, about="text"),
    "mat struct": lambda c, p: mat(p / "m.mat", data={"b1": c.values, "mask": c.mask}),
    "mat voxel list": lambda c, p: mat(p / "m.mat", s=listed(c, c.values), mask=np.where(c.mask, 1, np.nan)),
    "mat real, imaginary": lambda c, p: (mat(p / "m.mat", b1=c.values.view(np.float32)), {"real_imag": True}),
    "mat 7.3": lambda c, p: mat73(p / "m.mat", b1=c.values.squeeze(), mask=c.mask * 1),
    "mat 7.3 struct": lambda c, p: f"{mat73(p / 'm.mat', a={'b1': c.values}, b={'b1': 0 * c.values})}:a.b1",
    "adjustment": lambda c, p: mat(p / "AdjDataUser.mat", Adj=adjustment(replace(c, values=c.values * 1000))),
    "adjustment 7.3": lambda c, p: mat73(p / "AdjDataUser.mat", Adj=adjustment(replace(c, values=c.values * 1000))),
    "bart": lambda c, p: cfl(p / "m.cfl", c.values),
    "bart header": lambda c, p: cfl(p / "m.cfl", c.values).with_suffix(".hdr"),
    "conjugated": lambda c, p: (npy(p / "m.npy", c.values.conj()), {"conjugate": True}),
    "reordered": lambda c, p: (npy(p / "m.npy", c.values[..., [1, 2, 3, 0]]), {"channel_order": [3, 0, 1, 2]}),
    "array": lambda c, p: c.values,
}
QUANTISED = ("siemens signed", "siemens unsigned", "scl_slope")
SHAPES = {"slice": cases.head(), "volume": cases.head((14, 16, 10))}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("form", MAP_FORMS)
def test_every_form_of_the_maps_gives_the_same_design(form, shape, tmp_path):
    case, settings = SHAPES[shape], {"K": 3, "solver": "lsmp", "grid": 5}
    written = MAP_FORMS[form](case, tmp_path)
    source, options = written if isinstance(written, tuple) else (written, {})
    expected = design(case.maps, case.target, **settings)
    result = design(source, case.target, voxel_mm=12, **options, **settings)
    assert_allclose(result.k, expected.k, atol=1e-4)
    assert_allclose(
        result.weights, expected.weights, atol=(5e-3 if form in QUANTISED else 1e-5) * np.abs(expected.weights).max()
    )


VOLUME_FORMS = {
    "nifti": lambda v, c, p: nifti(p.with_suffix(".nii"), v + 0.0, c.affine),
    "nifti, axes swapped and flipped": lambda v, c, p: nifti(
        p.with_suffix(".nii"),
        (v + 0.0)[::-1].transpose(1, 0, 2),
        c.affine @ [[0, -1, 0, 13], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]],
    ),
    "npy": lambda v, c, p: npy(p.with_suffix(".npy"), v.squeeze()),
    "npz": lambda v, c, p: npz(p.with_suffix(".npz"), v=v, other=np.arange(3)),
    "mat": lambda v, c, p: f"{mat(p.with_suffix('.mat'), v=v, w=v)}:v",
    "mat 7.3": lambda v, c, p: mat73(p.with_suffix(".mat"), v=v + 0.0),
    "bart": lambda v, c, p: cfl(p.with_suffix(".cfl"), v),
}


@pytest.mark.parametrize("form", VOLUME_FORMS)
def test_every_form_of_target_mask_weights_and_b0(form, case, tmp_path):
    x, y, _ = np.indices(case.mask.shape)
    volumes = {"target": case.target, "mask": case.mask & (x + y > 9), "weights": 1 + x / 4, "b0": case.b0}
    stored = {role: VOLUME_FORMS[form](values, case, tmp_path / role) for role, values in volumes.items()}
    settings = {"K": 2, "solver": "lsmp", "pulse": "kt-points", "flip_deg": 5, "b1_units": "nT/V"}
    expected, result = design(case.maps, **volumes, **settings), design(case.maps, **stored, **settings)
    assert_allclose(result.pulse.rf, expected.pulse.rf, atol=1e-4 * expected.pulse.peak_volts)
    assert any("resampled" in note for note in result.record["notes"]) == ("swapped" in form)


@pytest.mark.parametrize(
    "encode",
    [lambda m: m, lambda m: m * np.arange(1, 17)[:, None], lambda m: np.where(m, 1, np.nan), lambda m: 0.2 + 0.7 * m],
)
def test_mask_encodings(case, encode):
    part = case.mask & (np.indices(case.mask.shape)[0] > 4)
    assert_array_equal(design(case.maps, K=1, mask=encode(part), solver="mp").patterns[0].mask, part)


def test_an_adjustment_with_as_many_slices_as_channels_brings_its_unit_mask_and_b0(tmp_path):
    case = cases.head((14, 16, 4))
    path, settings = (
        mat(tmp_path / "Adj.mat", Adj=adjustment(case)),
        {"K": 2, "solver": "lsmp", "pulse": "kt-points", "flip_deg": 5},
    )
    for index in (None, 1):
        expected = design(case.maps, case.target, b0=case.b0, b1_units="nT/V", slice=index, **settings).pulse
        assert_allclose(
            design(path, case.target, b0=path, slice=index, **settings).pulse.rf,
            expected.rf,
            atol=1e-4 * expected.peak_volts,
        )


def test_a_slice_keeps_its_place_and_takes_a_two_dimensional_target():
    case = cases.volume().moved((10, 20, 30), (5, 6, 7))
    result = design(case.maps, case.target[:, :, 4], K=2, slice=4, solver="lsmp")
    alone = replace(case, mask=case.mask & (np.arange(7) == 4))
    assert_allclose(result.patterns[0].excitation, alone.excitation(result), atol=1e-10)


def test_a_finer_oblique_target_is_resampled_exactly_where_it_is_linear(case, tmp_path):
    grid = physics.VoxelGrid.centred((60, 60, 9), 5.0)
    affine = replace(case, affine=grid.affine).moved((0, 0, 25), (3, -4, 2)).affine
    slope = np.array([3 + 1j, -2, 5j])
    ramp = (1 + physics.fox_positions(np.ones(grid.shape), affine) @ slope).reshape(grid.shape)
    result = design(case.maps, nifti(tmp_path / "t.nii", ramp, affine), K=1, solver="mp")
    assert_allclose(result.patterns[0].target, 1 + case.positions @ slope, atol=1e-5)


def test_bad_voxels_inside_the_mask_are_left_out_and_counted(case):
    values = case.values.copy()
    values[6, 7, 0, 1], values[7, 7, 0, 2], values[8, 8] = np.nan, np.inf, 0
    result = design(replace(case, values=values).maps, K=1, mask=case.mask)
    assert len(result.patterns[0].target) == case.mask.sum() - 3
    assert any("left out 3 voxels" in note for note in result.record["notes"])


@pytest.mark.parametrize("mode", ["L", "RGB", "RGBA", "P", "1", "I;16"])
@pytest.mark.parametrize("motion", [{}, {"flip": (-1, 1, 1)}, {"degrees": (0, 0, 90)}, {"degrees": (90, 0, 90)}])
def test_a_png_comes_out_the_way_up_that_figures_show_it(case, motion, mode):
    maps = replace(case, values=case.values + 1).moved(**motion).maps
    width, height = (16, 14) if motion.get("degrees") == (0, 0, 90) else (14, 16)
    picture = np.zeros((height, width), np.uint8)
    picture[1:4, 2:9] = 255  # near the top left
    (Image.fromarray(picture * np.uint16(257)) if mode == "I;16" else Image.fromarray(picture).convert(mode)).save(
        "t.png"
    )
    result = design(maps, "t.png", K=1, solver="mp", mask=np.ones(case.mask.shape))
    drawn = plot_excitation(result).axes[0].images[0]
    left, right, bottom, top = drawn.get_extent()
    assert drawn.origin == "lower" and left < right and bottom < top
    assert_allclose(drawn.get_array()[::-1], picture / 255, atol=1e-12)
    bright = physics.fox_positions(np.ones(case.mask.shape), maps.affine)[result.patterns[0].target.real > 0].mean(0)
    across, up = bright[1:] if motion.get("degrees") == (90, 0, 90) else bright[:2]
    assert across < 0 < up


def test_vop_layouts_and_the_siemens_file(case, tmp_path):
    Q = case.vops[:4]  # as many matrices as channels, so the shape says nothing
    for source in (
        Q,
        npy(tmp_path / "q.npy", Q.transpose(1, 2, 0)),
        mat73(tmp_path / "q.mat", Q=Q),
        mat(tmp_path / "r.mat", a=np.eye(8), b=Q),
    ):
        assert_allclose(load_vops(source, 4, None, None)[0], Q, atol=1e-15)
    local = Q[0] - 0.3 * Q[1]
    siemens = mat(tmp_path / "SarDataUser.mat", ZZ=np.dstack([1e3 * np.eye(4), local, 0 * local]), ZZtype=[8, 6, 6])
    matrices, _, warnings = load_vops(siemens, 4, None, None)
    assert_allclose(matrices, [local, local.T], atol=1e-15)
    assert "no unit" in warnings[0] and "larger of both" in warnings[1]
    matrices, _, warnings = load_vops(siemens, 4, "transposed", 2.0)
    assert_allclose(matrices, [2 * local.T], atol=1e-15)
    assert not warnings


def test_voxels_need_not_be_square(case):
    assert_allclose(
        load_maps(case.values, voxel_mm=(2, 3, 5)).affine[:3],
        [[2, 0, 0, -13], [0, 3, 0, -22.5], [0, 0, 5, 0]],
        atol=1e-12,
    )
