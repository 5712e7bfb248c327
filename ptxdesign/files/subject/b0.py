"""A B0 map's unit: given, in its sidecar, or else Hz if its range allows."""

import numpy as np

from ptxdesign.errors import InputError, require_choice, require_number
from ptxdesign.files.stored import Sidecar
from ptxdesign.physics.units import B0_UNITS, GAMMA_HZ_PER_T, HZ_PER_B0_UNIT, unit_spelt

# The 99th percentile of |B0| over a shimmed body, in Hz. Heads give 20 to 300, which is 0.5 to 7 µT.
_USUAL_HZ = (10.0, 400.0)
_POSSIBLE_HZ = (3.0, 1200.0)
_TYPICAL_FIELD_T = 7.0  # only to name ppm as a suspect
_POSSIBLE_FIELD_T = (0.01, 30.0)
_CHOICES = f"--b0-units ({', '.join(B0_UNITS)})"


def in_hertz(
    b0: np.ndarray, whole: np.ndarray, label: str, sidecar: Sidecar, given: str | None, field_t: float | None
) -> tuple[np.ndarray, str, list[str]]:
    """The FOX's values in Hz, a note of their unit and range, and warnings.

    `whole` is all that the file holds, if the FOX is one slice of it. A slice's range is no sign of the unit.
    """
    require_number("--field-t", field_t)
    if field_t is not None and not _POSSIBLE_FIELD_T[0] <= field_t <= _POSSIBLE_FIELD_T[1]:
        raise InputError(f"--field-t is {field_t:g}. Give the field strength in tesla, such as 7.")
    field_t = field_t or sidecar.field_t
    spreads = [spread for spread in (_spread(b0), _spread(whole)) if spread]

    def suits(units: str, range_hz: tuple[float, float] = _USUAL_HZ) -> bool:
        factor = _hz_per(units, field_t or _TYPICAL_FIELD_T)
        return not spreads or any(range_hz[0] <= spread * factor <= range_hz[1] for spread in spreads)

    stated, warnings = unit_spelt(sidecar.units or "", B0_UNITS), []
    if given is not None:
        units, source = str(given).replace("µ", "u").replace("μ", "u"), "by --b0-units"
        require_choice("--b0-units", units, B0_UNITS)
        if stated not in (None, units):
            conflict = f"{label}: {sidecar.name} gives its unit as {stated}, which --b0-units {units} contradicts"
            if suits(stated) and not suits(units):
                raise InputError(f"{conflict}, and the values suit {stated}. Drop --b0-units, or correct the sidecar.")
            warnings.append(f"{conflict}. {units} is used.")
    elif stated is not None:
        units, source = stated, f"by {sidecar.name}"
    elif sidecar.fault is not None:
        raise InputError(f"{sidecar.fault}, so the unit of {label} is unknown. Repair it, or give {_CHOICES}.")
    elif sidecar.units is not None:
        raise InputError(
            f"{label}: {sidecar.name} gives its unit as {sidecar.units!r}, which is none of {', '.join(B0_UNITS)}. "
            "Convert the map to Hz (a phase difference needs its echo times), and give --b0-units Hz."
        )
    else:
        units, source = "Hz", "assumed"
    if units == "ppm" and field_t is None:
        raise InputError(f"{label}: ppm needs the field strength. Give --field-t, in tesla.")

    if not suits(units, _USUAL_HZ if source == "assumed" else (_USUAL_HZ[0], _POSSIBLE_HZ[1])):
        others = " or ".join(other for other in B0_UNITS if other != units and suits(other))
        doubt = (
            f"{label}: B0 values up to {spreads[0]:.3g} are unlikely in {units}; "
            f"they look like {others or 'scanner integers, or another quantity'}."
        )
        if source == "assumed" and not suits(units, _POSSIBLE_HZ):
            raise InputError(f"{doubt} State the unit with {_CHOICES}.")
        warnings.append(f"{doubt} Check {_CHOICES}.")
    hertz = b0 * _hz_per(units, field_t or 0.0)
    unit_text = f"ppm of {field_t:g} T" if units == "ppm" else units
    return (
        hertz,
        f"{label}: B0 in {unit_text} ({source}), {hertz.min():.4g} to {hertz.max():.4g} Hz in the FOX",
        warnings,
    )


def _hz_per(units: str, field_t: float) -> float:
    return GAMMA_HZ_PER_T * field_t * 1e-6 if units == "ppm" else HZ_PER_B0_UNIT[units]


def _spread(values: np.ndarray) -> float:
    measured = values[np.isfinite(values) & (values != 0)].astype(float)
    return float(np.percentile(np.abs(measured), 99)) if measured.size else 0.0
