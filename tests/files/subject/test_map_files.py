import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cases
from cases import mat, nifti, npy
from ptxdesign import InputError, load_maps

CASE = cases.volume(channels=12).moved((10, 0, 20), (5, 6, 7))
EIGHT = cases.head((18, 20, 5), 9.0, 8)


def by_channel(name, values, case=CASE):
    for channel in range(values.shape[-1]):
        nifti(name.replace("*", str(channel + 1)), values[..., channel], case.affine)
    return name


def test_one_file_a_channel_whole_or_in_two_parts():
    for maps in (
        load_maps(by_channel("tx*.nii", CASE.values)),
        load_maps(by_channel("re*.nii", CASE.values.real), coils_imag=by_channel("im*.nii", CASE.values.imag)),
        load_maps(by_channel("a*.nii", abs(CASE.values)), coils_phase=by_channel("p*.nii", np.angle(CASE.values))),
    ):
        assert_allclose(maps.values, CASE.values, atol=1e-4)
        assert_allclose(maps.affine, CASE.affine, atol=1e-4)
        assert not maps.warnings


def test_one_slice_or_voxel_list_a_file(case, tmp_path):
    for channel in range(4):
        mat(tmp_path / f"a{channel}.mat", b1=case.values[:, :, 0, channel], mask=case.mask)
        mat(tmp_path / f"b{channel}.mat", b1=case.values[..., channel].T[case.mask.T], mask=case.mask)
    for pattern in ("a*.mat", "a?.mat:b1", "b[0-3].mat"):
        assert_array_equal(load_maps(pattern, voxel_mm=12).values, case.values)


def test_a_pattern_that_matches_too_much_or_too_little_is_not_silent(tmp_path):
    by_channel("tx*.nii", CASE.values)
    (tmp_path / "tx3.nii").rename("tx_sum.nii")
    assert "one run" in load_maps("tx*.nii").warnings[0] and "one run" in load_maps("tx[0-9]*.nii").warnings[0]
    nifti("tx3.nii", CASE.values[..., 2], CASE.moved(shift_mm=(0, 0, 9)).affine)
    with pytest.raises(InputError, match=r"tx3\.nii differs .* in affine"):
        load_maps("tx*.nii")
    for name, maps in (("volume", EIGHT.values), ("slice", EIGHT.values[:, :, 2])):
        with pytest.raises(InputError, match="repeat --coils"):
            load_maps(by_channel(f"{name}*.nii", np.stack([maps, 1.1 * maps, 1.2 * maps], -1), EIGHT))


def test_parts_that_do_not_belong_together_are_refused():
    real, imaginary = (nifti(f"b1_{part}.nii", getattr(CASE.values, part), CASE.affine) for part in ("real", "imag"))
    for first, second, why in [
        (imaginary, real, "swapped"),
        (real, real, "equals the real part"),
        (abs(CASE.values), np.angle(CASE.values), "--coils-phase"),
        (CASE.values, imaginary, "complex already"),
        (real, CASE.values.imag[1:], "two parts of one scan"),
    ]:
        with pytest.raises(InputError, match=why):
            load_maps(first, coils_imag=second, voxel_mm=18)
    for options in ({}, {"coils_phase": imaginary}):
        with pytest.raises(InputError, match="--coils-imag"):
            load_maps(real, **options)


@pytest.mark.parametrize("noise", [0, 0.1])
def test_real_imag_takes_only_parts_that_alternate(noise):
    rng = np.random.default_rng(0)
    values = EIGHT.values + noise * np.median(abs(EIGHT.profiles)) * (rng.normal(size=(18, 20, 5, 8, 2)) @ [1, 1j])
    maps = load_maps(values.view(float), real_imag=True, voxel_mm=9)
    assert_array_equal(maps.values, values)
    assert not maps.warnings
    for other in (values.real, values.imag, abs(values), np.concatenate([values.real, values.imag], -1)):
        with pytest.raises(InputError, match="do not pair up"):
            load_maps(other, real_imag=True, voxel_mm=9, channel_axis=3)


@pytest.mark.parametrize(
    ("units", "encode"),
    [
        ("mrad", lambda phase: 1000 * phase),
        ("mrad", lambda phase: 1000 * (phase % (2 * np.pi))),
        ("siemens-rfmap", lambda phase: np.round(np.degrees(phase) * 10 + 2048)),
        ("siemens-unsigned", lambda phase: np.round(phase / np.pi * 2048 + 2048) % 4096),
    ],
)
def test_vendors_phase_scales_on_a_zero_background(units, encode):
    phase = encode(np.angle(EIGHT.values)) * EIGHT.mask[..., None]
    for given in (None, units):
        maps = load_maps(abs(EIGHT.values), coils_phase=phase, phase_units=given, voxel_mm=9)
        assert_allclose(maps.values, EIGHT.values, rtol=1e-3)
    wrong = load_maps(abs(EIGHT.values), coils_phase=phase, phase_units="degrees", voxel_mm=9, channel_axis=3)
    assert units in wrong.warnings[0]


def test_a_sidecar_gives_the_unit_of_a_phase_that_does_not_show_it(tmp_path):
    (tmp_path / "phase.json").write_text('{"Units": "rad"}')
    phase = nifti("phase.nii", np.angle(EIGHT.values) / 4, EIGHT.affine)
    maps = load_maps(abs(EIGHT.values), coils_phase=phase, voxel_mm=9)
    assert_allclose(np.angle(maps.values), np.angle(EIGHT.values) / 4, atol=1e-6)


@pytest.mark.parametrize("step", [1, 4])
def test_channels_on_an_inner_axis_are_asked_about_unless_a_mask_shows_them(step, tmp_path):
    case = cases.head((18, 20, 13), 9.0, 8)
    values, mask = case.values[:, :, ::step], case.mask[:, :, ::step]
    swapped = values.transpose(0, 1, 3, 2)
    for path in (mat(tmp_path / "m.mat", b1=swapped), nifti("m.nii", swapped, case.affine)):
        with pytest.raises(InputError, match=r"could be axis 2 \(8 channels\).*--channel-axis"):
            load_maps(path, voxel_mm=9)
        assert_array_equal(load_maps(path, voxel_mm=9, channel_axis=2).values, values)
    assert_array_equal(load_maps(mat(tmp_path / "m.mat", b1=swapped, mask=mask), voxel_mm=9).values, values)
    assert not load_maps(values, voxel_mm=9).warnings
    with pytest.raises(InputError, match=r"could be axis 1 \(8 channels\)"):
        load_maps(swapped[..., 1].transpose(0, 2, 1), voxel_mm=9)


def test_vops_are_not_maps(case, tmp_path):
    siemens = mat(tmp_path / "s.mat", ZZ=case.vops.transpose(1, 2, 0) + 1j, ZZtype=[6] * len(case.vops))
    for source in (case.vops, case.vops.real + 0j, npy(tmp_path / "q.npy", case.vops.transpose(1, 2, 0)), siemens):
        with pytest.raises(InputError, match="--vops"):
            load_maps(source, voxel_mm=4)


def test_a_field_solvers_export_is_named_and_no_advice_leads_to_a_misread(tmp_path):
    field = EIGHT.values[..., 0].ravel("F")
    columns, everything = np.stack([field, 0.4 * field.conj()], 1), np.ones(EIGHT.mask.shape)
    for names in (["Axis0", "Axis1", "Axis2"], ["xe", "ye", "ze"]):
        edges = {name: 0.009 * np.arange(length + 1) for name, length in zip(names, everything.shape, strict=True)}
        path = mat(tmp_path / "port0.mat", Snapshot0=columns, **edges)
        for source in (path, f"{path}:Snapshot0", "port*.mat"):
            with pytest.raises(InputError, match="field solver"):
                load_maps(source, voxel_mm=9, mask=everything)
    with pytest.raises(InputError, match="components") as caught:
        load_maps(columns, voxel_mm=9)
    assert "--mask" not in str(caught.value)
