"""Finds which axis of an array holds the channels. Neighbouring voxels are alike, and neighbouring channels are not."""

import math
from collections.abc import Collection
from functools import cached_property
from itertools import pairwise

import numpy as np

from ptxdesign.errors import InputError, require_integer
from ptxdesign.files.stored import shape_text, squeezed
from ptxdesign.sizes import MAX_CHANNELS

# Measured roughness is 0.1 to 1.4 across channels, and 0.2 across slices 50 mm apart. Noise alone gives 1.
_SMOOTH, _FAINTLY_ROUGH, _NOISE = 0.1, 0.05, 0.7
_USUAL_CHANNELS = 32
# Above that of the smoothest axis, a rival's roughness is this many times the usual axis's.
_OUTWEIGHS, _RIVALS = 2.0, 0.7
_WHOLE_VALUES, _SAMPLES_AN_AXIS = 2**18, 20


def channels_last(values: np.ndarray, label: str, axis: int) -> np.ndarray:
    """The maps as (x, y, z, channel)."""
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
    return moved.reshape(*(*space, 1)[:3], -1)


def holds_several_sets(shape: tuple[int, ...]) -> bool:
    """Whether there is an axis beyond space and channels."""
    return len(squeezed(shape[3:])) > 1 and shape[0] > 1


class Axes:
    """The evidence on an array's axes."""

    def __init__(self, values: np.ndarray, label: str) -> None:
        self._values, self._label, self._shape = values, label, values.shape
        self._long = [axis for axis, length in enumerate(values.shape) if length > 1]
        self._short = [axis for axis in self._long if values.shape[axis] <= MAX_CHANNELS]

    def of_channels(self, last_by_format: bool, spaces: Collection[tuple[int, ...]]) -> tuple[int, list[str]]:
        """The channel axis, and warnings. `spaces` are the shapes of the volumes that lie beside the maps."""
        if (shown := self._left_over_by(spaces)) is not None:
            return shown, []
        usual = self._usual(last_by_format)
        if usual is None or self.outweighing(usual):
            raise self._question(last_by_format)
        return usual, [
            f"{self._label}: axis {usual} is taken as the channels, but the maps change about as much along axis "
            f"{axis}. --channel-axis says which it is."
            for axis in self._rivals(usual, _RIVALS)
            if self._shape[axis] <= _USUAL_CHANNELS and self._roughness[axis] > _SMOOTH
        ]

    def outweighing(self, usual: int) -> list[int]:
        """The axes that look much more like channels than this one."""
        return self._rivals(usual, _OUTWEIGHS)

    def _rivals(self, usual: int, factor: float) -> list[int]:
        others = [axis for axis in self._short if axis != usual]
        if not others or (floor := min(self._roughness.values())) > _NOISE:
            return []
        bar = floor + factor * (self._roughness[usual] - floor) + _FAINTLY_ROUGH
        return [axis for axis in others if self._roughness[axis] > bar]

    def _left_over_by(self, spaces: Collection[tuple[int, ...]]) -> int | None:
        left = [axis for axis in self._short if squeezed(self._shape[:axis] + self._shape[axis + 1 :]) in spaces]
        if len(left) != 1 or len(self._long) < 3:
            return None
        return left[0] if self._roughness[left[0]] >= max(_FAINTLY_ROUGH, *self._roughness.values()) else None

    def _ends(self, last_by_format: bool) -> list[int]:
        return [axis for axis in self._long[:1] * (not last_by_format) + self._long[-1:] if axis in self._short]

    def _usual(self, last_by_format: bool) -> int | None:
        """The end of the array that holds the channels, if one clearly does."""
        shape, ends = self._shape, self._ends(last_by_format)
        if last_by_format and len(shape) > 3:
            if max(self._long, default=0) < 3:
                raise self._combined()
            return self._long[-1]
        if len(self._long) < 3:
            raise self._combined()
        rough = [axis for axis in ends if self._roughness[axis] > _SMOOTH]
        if ends and not rough and len(self._long) == 3:
            if not all(self._long[1] in self.outweighing(end) for end in self._long[::2]):
                raise self._combined()
            return None
        if len(rough) == 2:
            usual = [axis for axis in rough if shape[axis] <= _USUAL_CHANNELS]
            roughest = max(self._roughness[axis] for axis in rough)
            rough = usual if len(usual) == 1 else [axis for axis in rough if 4 * self._roughness[axis] > roughest]
        # Where both ends are equally long (8 channels, 8 slices), a wrong guess would go unseen.
        is_distinct = len(ends) == 1 or len(self._long) == 3 or len({shape[axis] for axis in ends}) == 2
        return rough[0] if len(rough) == 1 and is_distinct else None

    def _question(self, last_by_format: bool) -> InputError:
        ends, shape = self._ends(last_by_format), self._shape
        roughest = max(self._short, key=self._roughness.__getitem__, default=None)
        if roughest is None:
            return InputError(
                f"{self._label}: no axis of {shape_text(shape)} is within the limit of {MAX_CHANNELS} channels. "
                "Check the variable."
            )
        readings = " or ".join(f"axis {axis} ({shape[axis]} channels)" for axis in dict.fromkeys([roughest, *ends]))
        return InputError(
            f"{self._label}: in {shape_text(shape)}, the channels could be {readings}. The maps change most along "
            f"axis {roughest}, as they do from channel to channel. Say which with --channel-axis."
        )

    def _combined(self) -> InputError:
        return InputError(
            f"{self._label}: this {shape_text(self._shape)} array looks like one single-channel or combined map, and "
            "parallel transmit needs each channel's own. If each has a file, give one pattern in quotes, such as "
            '--coils "tx*.nii". If an axis does hold channels, give --channel-axis.'
        )

    @cached_property
    def _roughness(self) -> dict[int, float]:
        return {axis: _roughness(self._values, axis) for axis in self._long}


def _roughness(values: np.ndarray, axis: int) -> float:
    """Σ|a − b|² / Σ(|a|² + |b|²) over neighbouring planes along an axis: 0 if equal, 1 if unrelated."""
    planes = np.moveaxis(values, axis, 0)
    if values.size > _WHOLE_VALUES:
        planes = planes[:, *(slice(None, None, math.ceil(length / _SAMPLES_AN_AXIS)) for length in planes.shape[1:])]
    planes = np.where(np.isfinite(planes), planes, 0)
    planes = planes / (np.abs(planes).max() or 1)
    difference = total = 0.0
    for first, second in pairwise(planes):
        both = (first != 0) & (second != 0)
        difference += float(np.linalg.norm((first - second)[both])) ** 2
        total += float(np.linalg.norm(first[both])) ** 2 + float(np.linalg.norm(second[both])) ** 2
    return difference / total if total else 1.0
