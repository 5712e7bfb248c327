"""Pulseq's compression: the differences of a shape, where a value given twice is followed by its further repeats."""

import numpy as np

from ptxdesign.files.stored import Damaged

_STEPS_IN_ONE = 1e7  # interpreters hold shapes in single precision


def packed(shape: np.ndarray) -> np.ndarray:
    """Left as it is where packing saves nothing, which readers tell by its length."""
    differences = np.diff(np.round(shape * _STEPS_IN_ONE), prepend=0)
    starts = np.flatnonzero(np.diff(differences, prepend=np.inf))
    runs, values = np.diff(starts, append=len(shape)), differences[starts] / _STEPS_IN_ONE
    repeated = runs > 1
    numbers = np.column_stack([values, values, runs - 2])[np.column_stack([runs > 0, repeated, repeated])]
    return numbers if len(numbers) < len(shape) else shape


def unpacked(numbers: np.ndarray, count: int) -> np.ndarray:
    runs, free_from = np.ones(len(numbers)), 0
    for place in np.flatnonzero(numbers[1:] == numbers[:-1]).tolist():
        if place >= free_from:
            if place + 2 == len(numbers):
                raise Damaged("a shape stops inside a run")
            runs[place : place + 3], free_from = (numbers[place + 2] + 2, 0, 0), place + 3
    if runs.sum() != count or (runs < 0).any() or (runs % 1).any():
        raise Damaged(f"a shape does not have the {count} samples that it states")
    return np.cumsum(np.repeat(numbers, runs.astype(int)))
