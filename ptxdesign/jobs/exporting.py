"""Which files a pulse is exported to, and what they hold."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ptxdesign.files.results.pulses import write_pulse
from ptxdesign.files.scanner.pulseq import write_pulseq
from ptxdesign.files.scanner.siemens_ini import RASTER, write_ini
from ptxdesign.physics.subject import Subject
from ptxdesign.physics.units import HZ_PER_MT
from ptxdesign.pulse.outcome import PulseDesign
from ptxdesign.pulse.request import Conditions
from ptxdesign.pulse.usage import usage_of
from ptxdesign.pulse.waveform import Pulse

_FAINT_GHOST = 0.06


def has_pulseq(pulse: Pulse) -> bool:
    return pulse.hz_per_volt is not None or not pulse.in_volts


def ini_pulse(design: PulseDesign) -> Pulse | None:
    pulse = design.raster_pulse
    return pulse if pulse is not None and np.isclose(pulse.dt, RASTER, atol=0) else None


def export_warnings(design: PulseDesign) -> list[str]:
    warnings, coarse = [], ini_pulse(design)
    if not has_pulseq(design.pulse):
        warnings.append("There is no pulse.seq: Pulseq needs --reference-volts to turn volts into Hz.")
    if design.raster_pulse is None:
        warnings.append(
            "There is no pulse.ini: its raster is too coarse for this slice offset within the limits. "
            "Use a longer --subpulse-us."
        )
    elif coarse is None:
        warnings.append("There is no pulse.ini: that format needs a gradient raster of 10 µs.")
    elif coarse is not design.pulse:
        warnings += ghost_warnings(coarse, "pulse.ini")
    return warnings


def ghost_warnings(pulse: Pulse, what: str) -> list[str]:
    if pulse.slab is None or not pulse.rf.any():
        return []
    slice_gradient = np.abs(pulse.gradient[pulse.rf.any(1)] @ pulse.slab.normal).max()
    step = slice_gradient * HZ_PER_MT * abs(pulse.slab.offset) * pulse.dt  # cycles an RF sample
    if step <= _FAINT_GHOST:
        return []
    return [
        f"{what} follows the slice offset in steps of {1e6 * pulse.dt:g} µs, which also excites a ghost slice "
        f"{1000 * abs(pulse.slab.offset) / step:.0f} mm away at {step / max(1 - step, 0.01):.0%} of the flip angle. "
        "A longer --subpulse-us weakens it."
    ]


def settle_exports(
    design: PulseDesign, subjects: Sequence[Subject], conditions: Conditions
) -> tuple[PulseDesign, list[str]]:
    """The design with only those exports that keep the limits, and warnings about them."""
    if design.raster_pulse is not None and usage_of(design.raster_pulse, subjects, conditions).broken:
        design = replace(design, raster_pulse=None)
    return design, export_warnings(design)


def write_exports(folder: Path, design: PulseDesign) -> None:
    write_pulse(folder / "pulse.npz", design.pulse)
    if has_pulseq(design.pulse):
        write_pulseq(folder / "pulse.seq", design.pulse, design.scanner)
    if (coarse := ini_pulse(design)) is not None:
        write_ini(folder / "pulse.ini", coarse, design.scanner)
