"""Maps stored as real numbers: magnitude with phase, or real and imaginary parts."""

import numpy as np

from ptxdesign.errors import InputError, require_choice
from ptxdesign.files.stored import shape_text, squeezed

# For each unit: a full turn, the stored value of zero phase, and the ranges that files keep to.
_PHASE_UNITS: dict[str, tuple[float, float, list[tuple[float, float]]]] = {
    "radians": (2 * np.pi, 0, [(-np.pi, np.pi), (0, 2 * np.pi)]),
    "degrees": (360, 0, [(-180, 180), (0, 360)]),
    "siemens-signed": (8192, 0, [(-4096, 4096)]),
    "siemens-unsigned": (4096, 2048, [(0, 4096)]),
}


def join_magnitude_and_phase(
    magnitude: np.ndarray, phase: np.ndarray, labels: tuple[str, str], units: str | None
) -> tuple[np.ndarray, str]:
    """Complex maps, and the unit of the phase."""
    if squeezed(magnitude.shape) != squeezed(phase.shape):
        raise InputError(
            f"{labels[1]}: the phase is {shape_text(phase.shape)}, but the magnitude in {labels[0]} is "
            f"{shape_text(magnitude.shape)}. Give the two files of one scan."
        )
    if np.iscomplexobj(magnitude) or np.iscomplexobj(phase):
        raise InputError(f"{labels[0]} or {labels[1]} is complex already. Give complex maps without --coils-phase.")
    if (magnitude < 0).any():
        raise InputError(
            f"{labels[0]}: a magnitude cannot be negative. Check that --coils and --coils-phase are not swapped."
        )
    units = units or _evident_unit(phase[np.isfinite(phase)].astype(float), labels[1])
    require_choice("--phase-units", units, _PHASE_UNITS)
    turn, zero, _ = _PHASE_UNITS[units]
    with np.errstate(invalid="ignore"):
        return magnitude * np.exp(2j * np.pi * (phase.reshape(magnitude.shape).astype(float) - zero) / turn), units


def _evident_unit(phase: np.ndarray, label: str) -> str:
    """The one unit whose range the values fill. Over several channels, phase goes all the way round."""
    lowest, highest = (phase.min(), phase.max()) if phase.size else (0, 0)
    for units, (turn, _, ranges) in _PHASE_UNITS.items():
        inside = any(start - 1e-3 <= lowest and highest <= end + 1e-3 for start, end in ranges)
        if inside and highest - lowest > (0.9 if "siemens" in units else 0.75) * turn:
            return units
    raise InputError(
        f"{label}: phases from {lowest:.4g} to {highest:.4g} do not show their unit. "
        f"Give --phase-units: {', '.join(_PHASE_UNITS)}."
    )


def join_alternating(parts: np.ndarray, label: str) -> np.ndarray:
    """From (…, 2P) real numbers, each channel's real part followed by its imaginary part."""
    if np.iscomplexobj(parts) or parts.shape[-1] % 2:
        raise InputError(
            f"{label}: --real-imag needs a real array with an even number of channels. "
            "Drop it, or check --channel-axis."
        )
    return np.ascontiguousarray(parts, float).view(complex)


def refusal_of_real(values: np.ndarray, label: str) -> InputError:
    if _is_raw_rfmap(values):
        return InputError(
            f"{label}: this is raw Siemens tfl_rfmap output (flip angles and coded phases, with slices and channels "
            "shuffled). Convert it first to complex maps in nT/V, as Shimming Toolbox's st_dicom_to_nifti does."
        )
    return InputError(
        f"{label}: the maps are real, and a design needs each channel's phase too. "
        "Give complex maps, add the phase with "
        "--coils-phase FILE, or give --real-imag if real and imaginary parts alternate along the channel axis."
    )


def _is_raw_rfmap(values: np.ndarray) -> bool:
    if values.dtype.kind not in "iu" or values.dtype.itemsize != 2 or values.ndim != 4 or values.shape[3] % 2:
        return False
    return bool(values.min() >= 0 and 2048 < values.max() < 4096)
