"""Which files a pulse is exported to, and what they hold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ptxdesign.files.results.pulses import write_pulse
from ptxdesign.files.scanner.pulseq import write_pulseq
from ptxdesign.files.scanner.siemens_ini import RASTER, write_ini
from ptxdesign.physics.subject import Subject
from ptxdesign.physics.units import HZ_PER_MT
from ptxdesign.pulse.outcome import PulseDesign
from ptxdesign.pulse.request import Conditions
from ptxdesign.pulse.scanner import Scanner
from ptxdesign.pulse.usage import Usages, worst_usage
from ptxdesign.pulse.waveform import Pulse

_FAINT_GHOST = 0.06


def has_pulseq(pulse: Pulse) -> bool:
    return pulse.hz_per_volt is not None or not pulse.in_volts


def ini_pulse(design: "Excitation") -> Pulse | None:
    pulse = design.raster_pulse
    return pulse if pulse is not None and np.isclose(pulse.dt, RASTER, atol=0) else None


def export_warnings(design: "Excitation") -> list[str]:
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
    elif coarse.dt != design.pulse.dt:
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


@dataclass(frozen=True, eq=False)
class Excitation:
    """One of the pulses of a TR.

    raster_pulse: its form with one RF sample a gradient raster, for the .ini, or None for no such file.
    slices: in a stack, the indices of the slices that it excites.
    """

    pulse: Pulse
    raster_pulse: Pulse | None = None
    slices: tuple[int, ...] = ()


class Settled(NamedTuple):
    excitations: tuple[Excitation, ...]
    usage: Usages
    warnings: list[str]


def settle_excitations(
    excitations: Sequence[Excitation], subjects: Sequence[Subject], conditions: Conditions
) -> Settled:
    """Keeps only those files that hold the limits over one TR, and gives the worst usage of any."""

    def usage(kept: Sequence[Excitation]) -> Usages:
        return worst_usage([[e.pulse, e.raster_pulse or e.pulse] for e in kept], subjects, conditions)

    if usage(excitations).broken:
        excitations = [replace(excitation, raster_pulse=None) for excitation in excitations]
    warnings = dict.fromkeys(warning for excitation in excitations for warning in export_warnings(excitation))
    return Settled(tuple(excitations), usage(excitations), list(warnings))


def write_excitations(folder: Path, excitations: Sequence[Excitation], scanner: Scanner) -> None:
    """As pulse.*, or for a stack as pulse-00.* onward."""
    for number, excitation in enumerate(excitations):
        stem = folder / (f"pulse-{number:02d}" if excitation.slices or len(excitations) > 1 else "pulse")
        write_pulse(stem.with_suffix(".npz"), excitation.pulse, excitation.slices)
        if has_pulseq(excitation.pulse):
            write_pulseq(stem.with_suffix(".seq"), excitation.pulse, scanner)
        if (coarse := ini_pulse(excitation)) is not None:
            write_ini(stem.with_suffix(".ini"), replace(coarse, centre=excitation.pulse.centre), scanner)


def settle_exports(
    design: PulseDesign, subjects: Sequence[Subject], conditions: Conditions
) -> tuple[PulseDesign, list[str]]:
    """The design with only those exports that keep the limits, their worst usage, and warnings about them."""
    (kept,), usage, warnings = settle_excitations([Excitation(design.pulse, design.raster_pulse)], subjects, conditions)
    return replace(design, raster_pulse=kept.raster_pulse, playback=replace(design.playback, usage=usage)), warnings


def write_exports(folder: Path, design: PulseDesign) -> None:
    write_excitations(folder, [Excitation(design.pulse, design.raster_pulse)], design.scanner)
