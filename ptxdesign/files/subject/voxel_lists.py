"""Maps stored as a (voxel, channel) list, which a mask places."""

import math

import numpy as np

from ptxdesign.errors import InputError
from ptxdesign.files.arrays.formats import Source, open_source
from ptxdesign.files.stored import Stored, Variable, require_size, shape_text, squeezed
from ptxdesign.files.subject.beside import Group
from ptxdesign.files.subject.masks import as_mask, is_two_valued

_MOST_COMPONENTS = 3


def is_list_shaped(shape: tuple[int, ...]) -> bool:
    return max(shape) > 10 * min(shape)


def refuse_solver_export(stored: Stored, variable: Variable) -> None:
    """A field solver lists one port's field components between the edges of its cells. They would pass as channels."""
    shape = squeezed(variable.shape)
    if not 1 <= len(shape) <= 2 or math.prod(shape) > _MOST_COMPONENTS * max(shape):
        return
    vectors = {
        name: v.shape for name, v in stored.variables.items() if len(squeezed(v.shape)) == 1 and not v.is_complex
    }
    edges = {name: max(own) for name, own in vectors.items() if max(own) < max(shape)}
    cells = math.prod(length - 1 for length in edges.values())
    if (len(edges) == 3 and cells == max(shape)) or {"Axis0", "Axis1", "Axis2"} <= edges.keys():
        raise InputError(
            f"{variable.label}: this is a field solver's export (such as Sim4Life's) of one port, on the grid of "
            f"{', '.join(edges)}. Its columns are field components such as B1+ and B1−, and not channels. Take B1+ "
            "from each port's file, interpolate it onto an even grid, and save one (x, y, z, channel) array with the "
            "cells' centres as X, Y and Z."
        )


def list_mask(shape: tuple[int, ...], label: str, groups: list[Group], given: Source | None) -> dict[str, np.ndarray]:
    """The mask (x, y, z) whose voxels are listed, by its label: from the same file, or else the one given.

    It is empty if the array is no list. A list of a whole grid gives a mask of all voxels.
    """
    count = max(shape)
    found = next(filter(None, (_masks_of(count, group) for group in groups)), {})
    if len(found) != 1 and given is not None:
        stored, name = open_source(given, "mask")
        found = _masks_of(count, stored.variables if name is None else stored.within(name) or {"": stored.named(name)})
    if len(found) == 1 or not is_list_shaped(shape):
        return found if len(found) == 1 else {}
    grids = {v.shape for group in groups for v in group.values() if _is_volume(v) and math.prod(v.shape) == count}
    if len(grids := {own for own in grids if own != shape}) == 1:
        return {label: np.atleast_3d(np.ones(grids.pop(), bool))}
    if min(shape) <= _MOST_COMPONENTS:
        fix = (
            "Its few columns may be the components of one port's field, which are not channels. "
            "Save the B1+ of every channel as one (x, y, z, channel) array."
        )
    else:
        fix = "If it has one column for each channel, give that mask with --mask."
    raise InputError(
        f"{label}: the {shape_text(shape)} array looks like a list of voxels, and no single mask has {count} voxels "
        f"to place them. {fix}"
    )


def _is_volume(variable: Variable) -> bool:
    return len(squeezed(variable.shape)) >= 2 and len(variable.shape) <= 3 and not variable.is_complex


def _masks_of(count: int, group: Group) -> dict[str, np.ndarray]:
    arrays = {v.label: v.read() for v in group.values() if _is_volume(v) and math.prod(v.shape) >= count}
    masks = {label: as_mask(array, label)[0] for label, array in arrays.items() if is_two_valued(array)}
    return {label: np.atleast_3d(mask) for label, mask in masks.items() if mask.sum() == count}


def unlisted(listed: np.ndarray, mask: np.ndarray, label: str) -> np.ndarray:
    """As (x, y, z, channel), in the Fortran order of the mask."""
    listed = listed if listed.shape[0] >= listed.shape[1] else listed.T
    if listed.shape[1] < 2:
        raise InputError(f"{label}: this is one combined, single-channel map. Export each channel's own complex map.")
    require_size(label, (*mask.shape, listed.shape[1]))
    values = np.zeros((*mask.shape, listed.shape[1]), listed.dtype)
    values.transpose(2, 1, 0, 3)[mask.T] = listed
    return values
