"""Writes the Siemens pTx pulse file (.ini), on a 10 µs raster."""

from collections.abc import Iterable

import numpy as np

from ptxdesign.files.scanner.frame import to_scanner
from ptxdesign.pulse.scanner import Scanner
from ptxdesign.pulse.waveform import Pulse
from ptxdesign.version import __version__

RASTER = 1e-5
_DIGITS = 12  # so that rounding moves no figure against its limit


def ini_text(pulse: Pulse, scanner: Scanner) -> str:
    """Our own facts are comments, which other readers pass over."""
    rf, gradient, facts = to_scanner(pulse, scanner)
    gradient = gradient * scanner.ini_gradient_signs + 0.0
    facts |= {"GradientSigns": " ".join(map(str, scanner.ini_gradient_signs)), "Use": pulse.use}
    magnitudes = np.abs(rf) / ((pulse.peak_volts or 1) if scanner.ini_magnitudes == "normalised" else 1)
    phases = (np.angle(rf) % (2 * np.pi)).round(_DIGITS - 1)
    phases[(phases >= round(2 * np.pi, _DIGITS - 1)) | (magnitudes == 0)] = 0
    comment = "Research use only" if pulse.in_volts else "NOT IN VOLTS - nominal Hz for relative maps"
    lines = [
        f"# Written by ptxdesign {__version__}",
        *(f"# ptxdesign {key}: {value}" for key, value in facts.items()),
        "",
        "[pTXPulse]",
        f"NUsedChannels = {rf.shape[1]}",
        "DimRF = 2",
        "DimGradient = 3",
        f"MaxAbsRF = {_number(pulse.peak_volts)}",
        "InitialPhase = 0",
        "Asymmetry = 0.5",
        "PulseName = ptxdesign",
        f"Comment = {comment}",
        f"NominalFlipAngle = {pulse.flip_deg or 0:g}",
        f"Samples = {len(rf)}",
        "",
        "[Gradient]",
        f"GradientSamples = {len(gradient)}",
        f"MaxAbsGradient[0]= {_row(np.abs(gradient).max(0))}",
        *(f"G[{index}]= {_row(sample)}" for index, sample in enumerate(gradient.tolist())),
    ]
    for channel in range(rf.shape[1]):
        samples = np.column_stack([magnitudes[:, channel], phases[:, channel]])
        lines += [
            "",
            f"[pTXPulse_ch{channel}]",
            *(f"RF[{index}]= {_row(sample)}" for index, sample in enumerate(samples.tolist())),
        ]
    return "\n".join([*lines, "", "#EOF", ""])


def _number(value: float) -> str:
    """Never with an exponent, which not every reader takes."""
    short = f"{value:.{_DIGITS}g}"
    return np.format_float_positional(value, _DIGITS, fractional=False, trim="-") if "e" in short else short


def _row(values: Iterable[float]) -> str:
    return "\t".join(map(_number, values))
