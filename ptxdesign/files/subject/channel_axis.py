"""Finds which axis of an array holds the channels."""

from itertools import pairwise

import numpy as np

from ptxdesign.errors import InputError, require_integer
from ptxdesign.files.stored import shape_text
from ptxdesign.sizes import MAX_CHANNELS

# Neighbouring voxels are alike and neighbouring channels are not. See `_roughness`.
_SMOOTH = 0.1
_USUAL_CHANNELS = 32


def channels_last(values: np.ndarray, label: str, kind: str, axis: int | None) -> tuple[np.ndarray, int]:
    """The maps as (x, y, z, channel), and the axis that held the channels."""
    if axis is None:
        axis = _infer(values, label, kind)
    require_integer(f"{label}: --channel-axis", axis, -values.ndim, values.ndim - 1)
    moved = np.moveaxis(values, axis, -1)
    space = moved.shape[:-1]
    if len(space) < 2 or max(space[3:], default=1) > 1:
        raise InputError(
            f"{label}: with channels on axis {axis}, the {shape_text(values.shape)} array is not one slice or volume. "
            "Save one set of maps, with two or three spatial axes and a channel axis."
        )
    if moved.shape[-1] > MAX_CHANNELS:
        raise InputError(
            f"{label}: axis {axis} has {moved.shape[-1]} channels, above the limit of {MAX_CHANNELS}. "
            "Check --channel-axis."
        )
    return moved.reshape(*(*space, 1)[:3], -1), axis % values.ndim


def _infer(values: np.ndarray, label: str, kind: str) -> int:
    shape = values.shape
    long_axes = [axis for axis, length in enumerate(shape) if length > 1]
    if kind in ("NIfTI", "BART") and values.ndim > 3:
        if max(long_axes, default=0) < 3:
            raise _combined(label, shape)
        return long_axes[-1]
    if len(long_axes) < 3:
        raise _combined(label, shape)
    ends = [long_axes[-1]] if kind in ("NIfTI", "BART") else [long_axes[0], long_axes[-1]]
    possible = [axis for axis in ends if shape[axis] <= MAX_CHANNELS]
    if not possible:
        raise InputError(
            f"{label}: neither end of {shape_text(shape)} is within the limit of {MAX_CHANNELS} channels. "
            "Give --channel-axis."
        )
    roughness = {axis: _roughness(values, axis) for axis in possible}
    rough = [axis for axis in possible if roughness[axis] > _SMOOTH]
    if not rough and len(long_axes) == 3:
        raise _combined(label, shape)
    if len(rough) == 2:
        usual = [axis for axis in rough if shape[axis] <= _USUAL_CHANNELS]
        rough = usual if len(usual) == 1 else [axis for axis in rough if 4 * roughness[axis] > max(roughness.values())]
    # Where both ends are equally long (8 channels, 8 slices), a wrong guess would go unseen.
    if len(rough) == 1 and (len(ends) == 1 or shape[ends[0]] != shape[ends[1]] or len(long_axes) == 3):
        return rough[0]
    readings = " or ".join(f"axis {axis} ({shape[axis]} channels)" for axis in possible)
    raise InputError(
        f"{label}: in {shape_text(shape)}, the channels could be {readings}. Say which with --channel-axis."
    )


def _combined(label: str, shape: tuple[int, ...]) -> InputError:
    return InputError(
        f"{label}: this {shape_text(shape)} array looks like one combined, single-channel map. Parallel transmit needs "
        "each channel's own complex map: export them uncombined. If an axis does hold channels, give --channel-axis."
    )


def _roughness(values: np.ndarray, axis: int) -> float:
    """Σ|a − b|² / Σ(|a|² + |b|²) over neighbouring planes along an axis: 0 if equal, 1 if unrelated."""
    finite = np.where(np.isfinite(values), values, 0)
    planes = np.moveaxis(finite / (np.abs(finite).max() or 1), axis, 0)
    difference = total = 0.0
    for first, second in pairwise(planes):
        both = (first != 0) & (second != 0)
        difference += float(np.linalg.norm((first - second)[both])) ** 2
        total += float(np.linalg.norm(first[both])) ** 2 + float(np.linalg.norm(second[both])) ** 2
    return difference / total if total else 1.0
