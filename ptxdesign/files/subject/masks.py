"""The ways in which a mask is stored."""

import numpy as np

from ptxdesign.errors import InputError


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
