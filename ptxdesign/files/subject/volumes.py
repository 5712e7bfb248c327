"""Masks, targets, weight maps and B0 maps, brought onto the grid of the maps."""

from dataclasses import dataclass, field

import numpy as np

from ptxdesign.errors import InputError
from ptxdesign.files.arrays.formats import Source, open_source
from ptxdesign.files.arrays.nifti import require_sound_affine
from ptxdesign.files.stored import Stored, Variable, shape_text, squeezed
from ptxdesign.files.subject.resample import resample
from ptxdesign.files.subject.siemens_adj import is_adjustment
from ptxdesign.physics.grid import VoxelGrid
from ptxdesign.physics.subject import CoilMaps

_ADJUSTMENT_FIELDS = {"mask": "W", "weights": "W", "b0": "B0"}


@dataclass
class VolumeReader:
    """Reads onto `grid`: that of the maps, or of their slice `slice_index`. `notes` collects what was done."""

    maps: CoilMaps
    slice_index: int | None
    notes: list[str] = field(default_factory=list)

    @property
    def grid(self) -> VoxelGrid:
        return self.maps.grid if self.slice_index is None else self.maps.grid.one_slice(self.slice_index)

    def sliced(self, volume: np.ndarray) -> np.ndarray:
        return volume if self.slice_index is None else volume[:, :, self.slice_index, None]

    def read(self, source: Source, role: str) -> tuple[np.ndarray, str]:
        """The volume and its label. `role` is the flag's name. Only a target may be complex; a mask is boolean."""
        stored, name = open_source(source, role)
        variable = self._choose(stored, name, role)
        values, label = variable.read(), variable.label
        if name is None and len(stored.variables) > 1:
            self.notes.append(f"{label}: taken as --{role}")
        if role == "b0" and stored.kind == "PNG":
            raise InputError(
                f"{label}: a picture holds no values in Hz. Give the B0 map as NIfTI, NumPy, MATLAB or BART."
            )
        if role != "target" and np.iscomplexobj(values):
            if (np.abs(values.imag) > 0).any():
                raise InputError(
                    f"{label}: --{role} must be real, and this is complex. Check the file and the variable."
                )
            values = values.real
        if role == "mask":
            values, notes = as_mask(values, label)
            self.notes += notes
        self.notes += stored.notes
        return self._on_grid(values, stored, label), label

    def _choose(self, stored: Stored, name: str | None, role: str) -> Variable:
        if name is None and is_adjustment(stored):
            name = _ADJUSTMENT_FIELDS.get(role)
        shapes = {squeezed(self.maps.grid.shape), squeezed(self.grid.shape), self._list_shape()}
        return stored.choose(
            name,
            f"--{role}",
            f"the {role} for maps of {shape_text(self.grid.shape)}",
            lambda v: squeezed(v.shape) in shapes and (role == "target" or not v.is_complex),
            lambda v: role not in ("mask", "b0") or is_two_valued(v.read()) == (role == "mask"),
        )

    def _list_shape(self) -> tuple[int, ...] | None:
        return None if self.maps.mask is None else (int(self.maps.mask.sum()),)

    def _on_grid(self, values: np.ndarray, stored: Stored, label: str) -> np.ndarray:
        whole, grid = self.maps.grid, self.grid
        if stored.kind == "PNG":
            return self._from_picture(values, label)
        if stored.affine is not None and self.maps.oriented and max(values.shape[3:], default=1) == 1:
            require_sound_affine(label, stored.affine)
            source = VoxelGrid((*values.shape, 1, 1)[:3], stored.affine)
            if not any(source.coincides_with(known) for known in (whole, grid)):
                self.notes.append(f"{label}: resampled from its {shape_text(source.shape)} grid through the affines")
                return resample(values.reshape(source.shape), source, grid, label)
        if squeezed(values.shape) == squeezed(grid.shape):
            return values.reshape(grid.shape)
        if squeezed(values.shape) == squeezed(whole.shape):
            return self.sliced(values.reshape(whole.shape))
        if self.maps.mask is not None and squeezed(values.shape) == self._list_shape():
            volume = np.full(whole.shape, False if values.dtype == bool else np.nan, np.result_type(values, np.float32))
            volume.T[self.maps.mask.T] = values.ravel()
            return self.sliced(volume.astype(bool) if values.dtype == bool else volume)
        raise InputError(
            f"{label}: its shape is {values.shape}, but the maps in {self.maps.name} have {grid.shape}. "
            "Put it on the maps' grid, or give both as NIfTI so that it can be resampled."
        )

    def _from_picture(self, picture: np.ndarray, label: str) -> np.ndarray:
        upright = tuple(self.grid.shape[axis] for axis in self.grid.world_axes()[0])
        if 1 not in upright:
            raise InputError(
                f"{label}: a picture is one slice, and the maps are {shape_text(self.grid.shape)}. "
                "Pick one with --slice."
            )
        if squeezed(picture.shape) != squeezed(upright):
            raise InputError(
                f"{label}: the picture is {shape_text(picture.shape)} pixels (width x height), but the maps in "
                f"{self.maps.name} are {shape_text(squeezed(upright))}. Draw it at that size."
            )
        self.notes.append(f"{label}: a picture, the way up that figures are drawn; black is 0 and white is 1")
        return self.grid.from_upright(picture.reshape(upright))


def is_two_valued(values: np.ndarray) -> bool:
    """Whether everything but zeros and NaN is one positive number."""
    if np.iscomplexobj(values):
        return False
    inside = values[np.isfinite(values) & (values != 0)]
    return bool(inside.size and inside.min() == inside.max() and inside.min() > 0)


def as_mask(values: np.ndarray, label: str) -> tuple[np.ndarray, list[str]]:
    """Any label above 0 is inside. Fractions (a soft edge) are cut at half the largest."""
    values = np.where(np.isfinite(values), values, 0)
    if values.min() < 0:
        raise InputError(f"{label}: a mask cannot be negative. Check the file and the variable.")
    if values.dtype.kind == "f" and (values % 1).any() and not is_two_valued(values):
        return values >= values.max() / 2, [
            f"{label}: fractional values, so voxels from {values.max() / 2:.3g} up are inside"
        ]
    return values > 0, []
