"""Exported pulses are in the scanner's axes and channel order, and record how to get back."""

from collections.abc import Mapping

import numpy as np

from ptxdesign.pulse.scanner import Scanner
from ptxdesign.pulse.waveform import Pulse, checked, slab_rows, slabs_in


def to_scanner(pulse: Pulse, scanner: Scanner) -> tuple[np.ndarray, np.ndarray, dict[str, str]]:
    """RF, gradient, and the facts for the file's header."""
    order = scanner.channels(pulse.rf.shape[1])
    facts = {
        "GradientAxes": scanner.gradient_axes,
        "Rotation": pulse.rotation,
        "ChannelOrder": " ".join(map(str, order)),
    }
    if pulse.flip_deg is not None:
        facts["NominalFlipAngle"] = f"{pulse.flip_deg:.9g}"
    if pulse.hz_per_volt is not None:
        facts["HzPerVolt"] = f"{pulse.hz_per_volt:.9g}"
    if not pulse.in_volts:
        facts["Amplitudes"] = "nominal"
    facts["Use"] = pulse.use
    if pulse.centre is not None:
        facts["EffectiveCentre"] = f"{pulse.centre:.9g}"
    if pulse.slab is not None:
        facts["SliceNormalOffsetThickness"] = _words(slab_rows([pulse.slab]))
    if pulse.bands:
        facts["Bands"] = _words(slab_rows(pulse.bands))
    return pulse.rf[:, order], pulse.gradient @ scanner.axes_matrix().T + 0.0, facts


def _words(numbers: np.ndarray) -> str:
    return " ".join(f"{number:.9g}" for number in numbers.ravel())


def recorded_scanner(facts: Mapping[str, str]) -> Scanner:
    """The conventions that a file states, and the defaults for the rest."""
    order, signs = (
        tuple(int(word) for word in facts.get(key, "").split()) for key in ("ChannelOrder", "GradientSigns")
    )
    return Scanner(
        gradient_axes=facts.get("GradientAxes", "RAS"),
        rotation=facts.get("Rotation", "pulseq"),
        channel_order=order or None,
        ini_gradient_signs=signs or (1, 1, 1),
    )


def from_scanner(rf: np.ndarray, gradient: np.ndarray, dt: float, facts: Mapping[str, str], scanner: Scanner) -> Pulse:
    flip_deg, hz_per_volt, centre = (
        float(facts[key]) if key in facts else None for key in ("NominalFlipAngle", "HzPerVolt", "EffectiveCentre")
    )
    first, bands = (slabs_in(facts.get(key, "").split()) for key in ("SliceNormalOffsetThickness", "Bands"))
    rf = rf[:, np.argsort(scanner.channels(rf.shape[1]))]
    in_volts = facts.get("Amplitudes") != "nominal"
    return checked(
        Pulse(
            rf,
            gradient @ scanner.axes_matrix(),
            dt,
            scanner.rotation,
            flip_deg or None,
            hz_per_volt if in_volts else None,
            first[0] if first else None,
            in_volts,
            facts.get("Use", "excitation"),
            centre,
            bands,
        )
    )
