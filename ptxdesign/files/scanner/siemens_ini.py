"""The Siemens pTx pulse file (.ini), on a 10 µs raster."""

import re
from pathlib import Path

import numpy as np

from ptxdesign.errors import InputError
from ptxdesign.files.scanner.frame import from_scanner, recorded_scanner, to_scanner
from ptxdesign.files.stored import reading
from ptxdesign.files.text import read_text
from ptxdesign.pulse.scanner import Scanner
from ptxdesign.pulse.waveform import Pulse
from ptxdesign.version import __version__

RASTER = 1e-5
# Our own facts are comments, which other readers pass over.
_FACT = re.compile(r"#\s*ptxdesign\s+(\w+):(.*)")


def write_ini(path: Path, pulse: Pulse, scanner: Scanner) -> None:
    rf, gradient, facts = to_scanner(pulse, scanner)
    gradient = gradient * scanner.ini_gradient_signs + 0.0
    facts["GradientSigns"] = " ".join(map(str, scanner.ini_gradient_signs))
    magnitudes = np.abs(rf) / (pulse.peak_volts if scanner.ini_magnitudes == "normalised" else 1)
    phases = (np.angle(rf) % (2 * np.pi)).round(7)
    phases[(phases >= round(2 * np.pi, 7)) | (magnitudes == 0)] = 0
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
        *(f"G[{index}]= {_row(sample)}" for index, sample in enumerate(gradient)),
    ]
    for channel in range(rf.shape[1]):
        samples = np.column_stack([magnitudes[:, channel], phases[:, channel]])
        lines += [
            "",
            f"[pTXPulse_ch{channel}]",
            *(f"RF[{index}]= {_row(sample)}" for index, sample in enumerate(samples)),
        ]
    path.write_text("\n".join([*lines, "", "#EOF", ""]), encoding="ascii")


def _number(value: float) -> str:
    return np.format_float_positional(value, 9, fractional=False, trim="-")


def _row(values: np.ndarray) -> str:
    return "\t".join(map(_number, values))


def read_ini(path: Path, scanner: Scanner | None) -> Pulse:
    """Magnitudes may be in volts or normalised to 1; MaxAbsRF tells which."""
    text = read_text(path, ascii_matters_only=True)
    with reading(path, "Siemens pulse"):
        sections = _sections(text)
        if "ptxpulse" not in sections:
            raise InputError(f"{path}: it has no section [pTXPulse], so it is not a Siemens pTx pulse. Check the path.")
        if "#EOF" not in text.upper().replace(" ", ""):
            raise ValueError("it does not end with #EOF")
        header = sections["ptxpulse"]
        count, peak = int(header["samples"]), float(header["maxabsrf"])
        gradient = _table(sections["gradient"], "g", count, 3)
        polar = np.stack(
            [_table(sections[f"ptxpulse_ch{n}"], "rf", count, 2) for n in range(int(header["nusedchannels"]))], 1
        )
        if f"ptxpulse_ch{polar.shape[1]}" in sections:
            raise ValueError("it has more channels than NUsedChannels says")
        largest = polar[..., 0].max()
        if not np.isclose(largest, peak, rtol=1e-3):
            if not np.isclose(largest, 1, rtol=1e-3):
                raise ValueError(f"the largest magnitude is {largest:g}, which is neither MaxAbsRF nor 1")
            polar[..., 0] *= peak
        facts = {key: value.strip() for key, value in _FACT.findall(text)}
        facts["NominalFlipAngle"] = header.get("nominalflipangle", "0")
        scanner = scanner or recorded_scanner(facts)
        rf = polar[..., 0] * np.exp(1j * polar[..., 1])
        return from_scanner(rf, gradient * scanner.ini_gradient_signs, RASTER, facts, scanner)


def _sections(text: str) -> dict[str, dict[str, str]]:
    """Names are in lower case."""
    sections: dict[str, dict[str, str]] = {}
    section: dict[str, str] = {}
    for number, raw in enumerate(text.split("\n"), 1):
        line = raw.partition("#")[0].strip().lower()
        key, equals, value = (part.strip() for part in line.partition("="))
        if line.startswith("[") and line.endswith("]"):
            section = sections.setdefault(line[1:-1].strip(), {})
        elif equals and key not in section:
            section[key] = value
        elif line and sections:
            raise ValueError(f"line {number} is not a new 'key = value'")
    return sections


def _table(section: dict[str, str], letter: str, count: int, width: int) -> np.ndarray:
    if sum(key.startswith(f"{letter}[") for key in section) != count:
        raise ValueError(f"a section does not have the {count} samples that the header says")
    return np.array([section[f"{letter}[{index}]"].split() for index in range(count)], float).reshape(count, width)
