"""From the text of a Pulseq file to a sampled pulse."""

from dataclasses import replace

import numpy as np

from ptxdesign.errors import InputError
from ptxdesign.files.scanner.frame import from_scanner
from ptxdesign.files.scanner.pulseq.choosing import choose_blocks
from ptxdesign.files.scanner.pulseq.decoding import Decoder, Rf
from ptxdesign.files.scanner.pulseq.tables import Row
from ptxdesign.physics.units import GAMMA_HZ_PER_T, HZ_PER_MT
from ptxdesign.pulse.corners import GradientPeaks
from ptxdesign.pulse.scanner import Scanner
from ptxdesign.pulse.waveform import Pulse
from ptxdesign.sizes import MAX_ARRAY_VALUES, MAX_PULSE_SAMPLES

# A frequency offset turns smoothly. Steps of this many cycles lose under 0.1% of the flip angle.
_LARGEST_PHASE_STEP = 0.02
_MOST_SAMPLES_A_RASTER = 1000


def parse_pulseq(text: str, scanner: Scanner | None, field_t: float | None) -> tuple[Pulse, list[str]]:
    """The pulse and notes. Call it inside `reading`. A `field_t` of 0 passes over offsets in ppm."""
    sequence = Decoder(text)
    chosen, notes = choose_blocks(sequence)
    blocks = [sequence.blocks[index] for index in chosen]
    events = {number: sequence.rf(block) for number, block in enumerate(blocks) if block["rf"]}
    if any(rf.row.get("freq_ppm") or rf.row.get("phase_ppm") for rf in events.values()):
        if field_t is None:
            raise InputError("its RF has a freq_ppm or phase_ppm, which depend on the field strength. Give --field-t.")
        notes.append(f"freq_ppm and phase_ppm were taken at {field_t:g} T" if field_t else "its RF has offsets in ppm")
    larmor_mhz = GAMMA_HZ_PER_T * (field_t or 0) / 1e6
    hertz, gradient, dt = _sampled(sequence, blocks, events, larmor_mhz)

    facts = sequence.tables.definitions | {"Use": sequence.use(blocks[0]) or "excitation"}
    if "HzPerVolt" not in facts:
        facts["Amplitudes"] = "nominal"
    pulse = from_scanner(hertz / float(facts.get("HzPerVolt", 1)), gradient / HZ_PER_MT, dt, facts, scanner)
    return replace(pulse, file_peaks=_peaks(sequence, chosen)), notes


def _sampled(
    sequence: Decoder, blocks: list[Row], events: dict[int, Rf], larmor_mhz: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """RF in Hz, gradients in Hz/m, and their step."""
    starts = np.cumsum([0, *map(sequence.duration, blocks)])
    dt = _step(sequence, starts, events, larmor_mhz)
    channels = events[0].hertz.shape[1]
    most = min(MAX_PULSE_SAMPLES, MAX_ARRAY_VALUES // channels)
    while starts[len(blocks)] > most * dt and not any(blocks[-1][key] for key in ("rf", "x", "y", "z")):
        blocks = blocks[:-1]  # a wait for the next repetition
    if starts[len(blocks)] > most * dt:
        raise InputError(f"its excitation has more than the limit of {most} samples. Save the pulse alone.")
    bounds = np.round(starts / dt).astype(int)
    hertz, gradient = np.zeros((bounds[len(blocks)], channels), complex), np.zeros((bounds[len(blocks)], 3))
    for number, block in enumerate(blocks):
        own = slice(bounds[number], bounds[number + 1])
        middles = (np.arange(own.start, own.stop) + 0.5) * dt - starts[number]
        if number in events:
            if events[number].start + events[number].times[-1] > starts[number + 1] - starts[number] + dt / 2:
                raise ValueError("an RF event outlasts its block")
            hertz[own] = events[number].at(middles, larmor_mhz)
        if len(middles):
            gradient[own] = sequence.gradient_at(block, middles)
    return hertz, gradient, dt


def _step(sequence: Decoder, starts: np.ndarray, events: dict[int, Rf], larmor_mhz: float) -> float:
    """The longest share of the gradient raster that every block and RF sample starts on."""
    times = np.unique(np.concatenate([starts, *([*rf.span, *np.unique(np.diff(rf.times))] for rf in events.values())]))
    in_rasters = times / sequence.raster
    fitting = (
        count
        for count in range(1, _MOST_SAMPLES_A_RASTER + 1)
        if np.abs(in_rasters * count - np.round(in_rasters * count)).max() < 1e-4
    )
    dt = sequence.raster / next(fitting, max(1, round(sequence.raster / sequence.rf_raster)))
    fastest = max(abs(rf.offsets(larmor_mhz)[0]) for rf in events.values())
    return float(f"{dt / max(1, np.ceil(fastest * dt / _LARGEST_PHASE_STEP)):.12g}")


def _peaks(sequence: Decoder, chosen: range) -> GradientPeaks:
    """At the file's own corners. A jump counts as taking one raster."""
    amplitude = slew = 0.0
    previous = np.zeros(3) if chosen[0] == 0 else None  # the gradient may be on already
    for index in chosen:
        block = sequence.blocks[index]
        corners = [outline.times for outline in sequence.outlines(block) if outline is not None]
        times = np.unique(np.concatenate([[0, sequence.duration(block)], *corners]).round(10))
        if len(times) < 2:
            continue
        # Each straight piece from two points inside it, since it may start or end with a jump.
        early, late = (sequence.gradient_at(block, times[:-1] + share * np.diff(times)) for share in (0.25, 0.75))
        begins, ends = 1.5 * early - 0.5 * late, 1.5 * late - 0.5 * early
        jumps = begins - np.vstack([begins[0] if previous is None else previous, ends[:-1]])
        slopes = (ends - begins) / np.diff(times)[:, None]
        amplitude = max(amplitude, np.abs(begins).max(), np.abs(ends).max())
        slew, previous = max(slew, np.abs(slopes).max(), np.abs(jumps).max() / sequence.raster), ends[-1]
    if chosen[-1] == len(sequence.blocks) - 1 and previous is not None:
        slew = max(slew, np.abs(previous).max() / sequence.raster)
    return GradientPeaks(float(amplitude) / HZ_PER_MT, float(slew) / GAMMA_HZ_PER_T)
