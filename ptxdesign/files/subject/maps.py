"""B1+ maps from any stored form."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ptxdesign.errors import InputError, require_number, require_permutation
from ptxdesign.files.arrays.formats import Source, open_source
from ptxdesign.files.arrays.nifti import require_sound_affine
from ptxdesign.files.stored import Stored, Variable, require_size, shape_text, squeezed
from ptxdesign.files.subject.channel_axis import channels_last
from ptxdesign.files.subject.phase import join_alternating, join_magnitude_and_phase, refusal_of_real
from ptxdesign.files.subject.siemens_adj import adjustment_maps, is_adjustment
from ptxdesign.files.subject.volumes import as_mask, is_two_valued
from ptxdesign.files.subject.vops import hermitian_stacks, stored_order
from ptxdesign.physics.grid import VoxelGrid
from ptxdesign.physics.subject import CoilMaps
from ptxdesign.sizes import MAX_CHANNELS


@np.errstate(invalid="ignore", over="ignore")  # stored values may be anything, and are checked once the FOX is known
def load_maps(
    coils: Source | CoilMaps,
    *,
    coils_phase: Source | None = None,
    phase_units: str | None = None,
    real_imag: bool = False,
    mask: Source | None = None,
    voxel_mm: float | Sequence[float] | None = None,
    channel_axis: int | None = None,
    conjugate: bool = False,
    channel_order: Sequence[int] | None = None,
) -> CoilMaps:
    """Read maps from a path, `PATH:NAME` or an array. The keywords are the flags of `ptxdesign design`.

    `mask` is needed only to place a voxel list whose own file holds no mask. Raises InputError.
    """
    if isinstance(coils, CoilMaps):
        maps = replace(coils, values=np.asarray(coils.values), affine=np.asarray(coils.affine, float))
        if maps.values.ndim != 4 or not np.iscomplexobj(maps.values):
            raise InputError(
                f"{maps.name}: CoilMaps.values is {shape_text(maps.values.shape)}. Give complex (x, y, z, channel)."
            )
    else:
        stored, name = open_source(coils, "coils")
        if is_adjustment(stored) and name in (None, "Adj", "S", "Adj.S"):
            maps = adjustment_maps(stored)
        else:
            values, label, notes = _stored_values(stored, name, coils_phase, phase_units, real_imag)
            listed = None
            if values.ndim == 2 and min(values.shape) <= MAX_CHANNELS:
                listed = _list_mask(values, stored, mask)
            if listed is None:
                values, axis = channels_last(values, label, stored.kind, channel_axis)
                notes.append(f"{label}: channels on axis {axis}")
            else:
                values = _unlisted(values, listed, label)
                notes.append(f"{label}: a list of {listed.sum()} voxels, placed in the Fortran order of the mask")
            values = join_alternating(values, label) if real_imag else values
            affine = _affine(stored, values.shape[:3], voxel_mm, notes)
            maps = CoilMaps(values, affine, None, listed, stored.affine is not None, label, (*stored.notes, *notes))
    require_sound_affine(maps.name, maps.affine)
    if voxel_mm is not None and not _agrees(maps.grid, voxel_mm):
        raise InputError(
            f"{maps.name}: it gives voxels of {_sizes_text(maps.grid.voxel_mm)}, which --voxel-mm contradicts. "
            "Drop --voxel-mm."
        )
    return _adjusted(maps, conjugate, channel_order)


def describe_maps(maps: CoilMaps) -> str:
    grid = maps.grid
    orientation = grid.orientation_code() if maps.oriented else "array axes as x, y, z"
    return (
        f"{maps.name}: {maps.values.shape[3]} channels on {shape_text(grid.shape)} voxels of "
        f"{_sizes_text(grid.voxel_mm)}, {orientation}" + (f", in {maps.units}" if maps.units else "")
    )


def _stored_values(
    stored: Stored, name: str | None, coils_phase: Source | None, phase_units: str | None, real_imag: bool
) -> tuple[np.ndarray, str, list[str]]:
    if stored.kind == "PNG":
        raise InputError(f"{stored.name}: a picture cannot hold complex maps. Give it as --target or --mask.")
    real_wanted = real_imag or coils_phase is not None
    variable = stored.choose(
        name,
        "--coils",
        "the maps",
        lambda v: len(squeezed(v.shape)) >= 2 and not (real_wanted and v.is_complex),
        lambda v: v.is_complex != real_wanted,
        lambda v: not is_sar_matrices(v),
        has_room_for_channels,
    )
    values, notes = variable.read(), []
    if coils_phase is not None:
        phase_file, phase_name = open_source(coils_phase, "coils_phase")
        phase = phase_file.choose(
            phase_name, "--coils-phase", "the phase", lambda v: v.shape == values.shape and v.label != variable.label
        )
        if (
            stored.affine is not None
            and phase_file.affine is not None
            and not np.allclose(stored.affine, phase_file.affine, atol=1e-2)
        ):
            raise InputError(
                f"{phase.label}: its affine differs from that of {variable.label}. Give the two files of one scan."
            )
        values, units = join_magnitude_and_phase(values, phase.read(), (variable.label, phase.label), phase_units)
        notes.append(f"{phase.label}: phase in {units}")
    elif not real_imag and not np.iscomplexobj(values):
        raise refusal_of_real(values, variable.label)
    return values, variable.label, notes


def has_room_for_channels(variable: Variable) -> bool:
    """Whether it is more than one image: it has three long axes, or lists voxels."""
    shape = squeezed(variable.shape)
    return len(shape) > 2 or (len(shape) == 2 and _is_list_shaped(shape))


def _is_list_shaped(shape: tuple[int, ...]) -> bool:
    return max(shape) > 10 * min(shape)


def is_sar_matrices(variable: Variable) -> bool:
    shape = variable.shape
    return (
        2 <= len(shape) <= 3
        and shape[1] <= MAX_CHANNELS
        and shape.count(shape[1]) > 1
        and bool(hermitian_stacks(variable.read()))
    )


def _list_mask(values: np.ndarray, own_file: Stored, mask: Source | None) -> np.ndarray | None:
    """The mask whose voxels a (voxel, channel) array lists: from the same file, or else the one given."""

    def fitting(stored: Stored, name: str | None) -> list[np.ndarray]:
        variables = stored.variables.values() if name is None else [stored.named(name)]
        arrays = [v.read() for v in variables if 2 <= len(squeezed(v.shape)) == len(v.shape[:3]) or v.shape[2:] == (1,)]
        masks = [as_mask(array, stored.name)[0] for array in arrays if array.ndim <= 3 and is_two_valued(array)]
        return [np.atleast_3d(found) for found in masks if found.sum() == max(values.shape)]

    found = fitting(own_file, None)
    if len(found) != 1 and mask is not None:
        found = fitting(*open_source(mask, "mask"))
    if len(found) != 1 and _is_list_shaped(values.shape):
        raise InputError(
            f"{own_file.name}: the {shape_text(values.shape)} array looks like a list of voxels, and no single mask "
            f"has {max(values.shape)} voxels to place them. Give that mask with --mask."
        )
    return found[0] if len(found) == 1 else None


def _unlisted(listed: np.ndarray, mask: np.ndarray, label: str) -> np.ndarray:
    listed = listed if listed.shape[0] >= listed.shape[1] else listed.T
    if listed.shape[1] < 2:
        raise InputError(f"{label}: this is one combined, single-channel map. Export each channel's own complex map.")
    require_size(label, (*mask.shape, listed.shape[1]))
    values = np.zeros((*mask.shape, listed.shape[1]), listed.dtype)
    values.transpose(2, 1, 0, 3)[mask.T] = listed
    return values


def _affine(
    stored: Stored, shape: tuple[int, ...], voxel_mm: float | Sequence[float] | None, notes: list[str]
) -> np.ndarray:
    if stored.affine is not None:
        return stored.affine
    sizes = stored.voxel_mm if voxel_mm is None else _sizes(voxel_mm)
    if sizes is None:
        raise InputError(
            f"{stored.name}: it does not give the voxel size, and k depends on it. "
            "Give --voxel-mm (voxel_mm in Python)."
        )
    notes.append(f"{stored.name}: no affine, so the array's centre is the origin")
    return VoxelGrid.centred(shape, sizes).affine


def _sizes(voxel_mm: float | Sequence[float]) -> np.ndarray:
    sizes = list(np.ravel(voxel_mm).tolist())
    for size in sizes:
        require_number("--voxel-mm", size)
    if not 1 <= len(sizes) <= 3:
        raise InputError(f"--voxel-mm is {voxel_mm!r}. Give one size, or one for each axis.")
    return np.array((sizes + sizes[-1:] * 2)[:3], float)


def _agrees(grid: VoxelGrid, voxel_mm: float | Sequence[float]) -> bool:
    return bool(np.isclose(grid.voxel_mm, _sizes(voxel_mm), rtol=1e-3)[np.array(grid.shape) > 1].all())


def _sizes_text(sizes: np.ndarray) -> str:
    return " x ".join(f"{size:.4g}" for size in sizes) + " mm"


def _adjusted(maps: CoilMaps, conjugate: bool, channel_order: Sequence[int] | None) -> CoilMaps:
    values, notes, warnings = maps.values, list(maps.notes), list(maps.warnings)
    if channel_order is not None:
        require_permutation("--channel-order", channel_order, values.shape[3])
        maps = replace(maps, stored_channels=tuple(stored_order(maps)[list(channel_order)].tolist()))
        values = values[..., list(channel_order)]
        notes.append(f"{maps.name}: channels taken in the order {', '.join(map(str, channel_order))}")
    if conjugate:
        values, maps = values.conj(), replace(maps, conjugated=not maps.conjugated)
        notes.append(f"{maps.name}: conjugated")
    caution = f"{maps.name}: every imaginary part is zero. If the phase was lost on export, the design is wrong."
    if not (np.abs(values.imag) > 0).any() and caution not in warnings:
        warnings.append(caution)
    return replace(maps, values=values, notes=tuple(notes), warnings=tuple(warnings))
