"""Pulseq .seq, with several channels end to end in one RF event (Roos et al., doi:10.1002/mrm.30601).

The whole pulse is one block, so the RF dead time is paid once.
"""

import re
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ptxdesign.errors import InputError
from ptxdesign.files.scanner.frame import from_scanner, recorded_scanner, to_scanner
from ptxdesign.files.stored import reading
from ptxdesign.files.text import read_text
from ptxdesign.physics.units import GAMMA_HZ_PER_T, HZ_PER_MT, REFERENCE_HZ
from ptxdesign.pulse.scanner import Scanner
from ptxdesign.pulse.waveform import Pulse
from ptxdesign.sizes import MAX_ARRAY_VALUES, MAX_PULSE_SAMPLES


def write_pulseq(path: Path, pulse: Pulse, scanner: Scanner) -> None:
    """A pulse in volts needs its `hz_per_volt`."""
    import pypulseq as pp

    volts, gradient, facts = to_scanner(pulse, scanner)
    system = pp.Opts(
        max_grad=scanner.max_grad,
        grad_unit="mT/m",
        max_slew=scanner.max_slew,
        slew_unit="T/m/s",
        gamma=GAMMA_HZ_PER_T,
        grad_raster_time=scanner.raster,
        block_duration_raster=scanner.raster,
        rf_raster_time=scanner.rf_raster_us / 1e6,
        adc_raster_time=1e-7,
        rf_dead_time=scanner.rf_dead_time_us / 1e6,
        rf_ringdown_time=scanner.rf_ringdown_us / 1e6,
    )
    per_raster = round(scanner.raster / pulse.dt)
    events = [
        _rf_event(volts * (pulse.hz_per_volt or 1), pulse.dt, per_raster, system, pulse.use),
        pp.make_delay(pulse.duration),
    ]
    for channel, samples in zip("xyz", gradient.T, strict=True):
        if samples.any():
            steps, heights = _corners(samples.reshape(-1, per_raster).mean(1))
            events.append(
                pp.make_extended_trapezoid(
                    channel, amplitudes=heights * HZ_PER_MT, times=steps * scanner.raster, system=system
                )
            )
    sequence = pp.Sequence(system)
    sequence.add_block(*events)
    for key, value in {"Name": "ptxdesign", "HzPerVolt": "1", **facts}.items():
        sequence.set_definition(key, value)
    sequence.write(str(path))


def _rf_event(hertz: np.ndarray, dwell: float, per_raster: int, system: Any, use: str) -> Any:
    import pypulseq as pp

    # A silent raster at each end, because interpreters draw straight lines between timed samples.
    sounding = np.flatnonzero(hertz.any(1))
    first, last = sounding[0] - per_raster, sounding[-1] + 1 + per_raster
    final_start = sounding[np.flatnonzero(np.diff(sounding, prepend=-2) > 1)[-1]]
    event = pp.make_arbitrary_rf(
        hertz[first:last].T.ravel(),
        flip_angle=0,
        no_signal_scaling=True,
        dwell=dwell,
        delay=max(first * dwell, system.rf_dead_time),
        center=((final_start + sounding[-1] + 1) / 2 - first) * dwell,
        system=system,
        use=use,
    )
    event.t = np.tile((np.arange(last - first) + 0.5) * dwell, hertz.shape[1])
    event.shape_dur = (last - first) * dwell
    return event


def _corners(means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the piecewise-linear gradient with these means over each raster bends, and its heights there."""
    signs = (-1.0) ** np.arange(len(means))
    edges = np.concatenate([[0], 2 * signs * np.cumsum(signs * means)])
    edges[np.abs(edges) < 1e-7] = 0
    bends = np.flatnonzero(np.concatenate([[True], np.abs(np.diff(edges, 2)) > 1e-7, [True]]))
    return bends, edges[bends]


def read_pulseq(path: Path, scanner: Scanner | None, reference_volts: float | None) -> tuple[Pulse, list[str]]:
    """The blocks from the first RF up to the first ADC, and notes.

    The file is in Hz, so the volts that it plays follow `reference_volts` rather than the one it was written for.
    """
    import pypulseq as pp

    text = read_text(path, ascii_matters_only=True)
    with reading(path, "Pulseq"):
        _require_playable(path, text)
        sequence = pp.Sequence()
        with tempfile.TemporaryDirectory() as folder:
            plain = Path(folder) / "pulse.seq"
            # pypulseq's loops do not stop at the end of the file, so they are given a section to stop at.
            plain.write_text(text + "\n\n[SIGNATURE]\nType none\n\n", encoding="ascii", errors="replace")
            sequence.read(str(plain), remove_duplicates=False)
        blocks = _excitation_blocks(sequence)
        if not blocks:
            raise InputError(f"{path}: it holds no RF event. Give a sequence with a pulse.")
        facts = {key: _as_text(value) for key, value in sequence.definitions.items()}
        if "HzPerVolt" not in facts:
            facts["Amplitudes"] = "nominal"
        hertz, gradient, dt = _sampled(blocks, sequence.grad_raster_time, path)
        volts = hertz / float(facts.get("HzPerVolt", 1))
        pulse = from_scanner(volts, gradient / HZ_PER_MT, dt, facts, scanner or recorded_scanner(facts))
    notes = []
    if len(blocks) < (total := len(sequence.block_events)):
        notes.append(f"{path}: played {len(blocks)} of {total} blocks, from the first RF to the first ADC")
    if reference_volts is not None and pulse.hz_per_volt is not None:
        written_for = REFERENCE_HZ / pulse.hz_per_volt
        if not np.isclose(written_for, reference_volts, rtol=1e-6):
            notes.append(f"{path}: written for a reference of {written_for:.6g} V, played at {reference_volts:g} V")
        pulse = replace(pulse, rf=pulse.rf * reference_volts / written_for, hz_per_volt=REFERENCE_HZ / reference_volts)
    return pulse, notes


def _require_playable(path: Path, text: str) -> None:
    if "[BLOCKS]" not in text or "[SHAPES]" not in text:
        raise ValueError("no [BLOCKS] or [SHAPES] section")
    if "RF_SHIMS" in text or "ROTATIONS" in text:
        raise InputError(
            f"{path}: it uses the RF_SHIMS or ROTATIONS extension, which is not read. Write the waveforms out in full."
        )
    if sum(int(count) for count in re.findall(r"num_samples\s+(\d+)", text)) > MAX_ARRAY_VALUES:
        raise InputError(
            f"{path}: its shapes claim more than the limit of {MAX_ARRAY_VALUES:,} samples. Export it again."
        )


def _as_text(value: Any) -> str:
    return value.strip() if isinstance(value, str) else " ".join(f"{number:.9g}" for number in np.ravel(value))


def _excitation_blocks(sequence: Any) -> list[Any]:
    blocks: list[Any] = []
    for index in sequence.block_events:
        block = sequence.get_block(index)
        if blocks and block.adc is not None:
            break
        if blocks or block.rf is not None:
            blocks.append(block)
    return blocks


def _sampled(blocks: list[Any], raster: float, path: Path) -> tuple[np.ndarray, np.ndarray, float]:
    """RF in Hz and gradients in Hz/m, on the longest step that every RF sample and delay falls on."""
    events = [block.rf for block in blocks if block.rf is not None]
    times = [
        raster,
        *(rf.delay for rf in events),
        *(step for rf in events for step in np.unique(np.diff(rf.t).clip(0))),
    ]
    dt = np.gcd.reduce(np.round(np.array(times) * 1e9).astype(int)) / 1e9
    if sum(block.block_duration for block in blocks) > MAX_PULSE_SAMPLES * dt:
        raise InputError(
            f"{path}: its excitation has more than the limit of {MAX_PULSE_SAMPLES} samples. Save the pulse alone."
        )
    P = max(int((np.diff(rf.t) < 0).sum()) + 1 for rf in events)
    rf_parts, gradient_parts = [], []
    for block in blocks:
        middles = (np.arange(round(block.block_duration / dt)) + 0.5) * dt
        rf_parts.append(np.zeros((len(middles), P)) if block.rf is None else _rf_at(block.rf, middles))
        gradient_parts.append(
            np.column_stack([_gradient_at(event, middles) for event in (block.gx, block.gy, block.gz)])
        )
    return np.vstack(rf_parts), np.vstack(gradient_parts), float(dt)


def _rf_at(event: Any, times: np.ndarray) -> np.ndarray:
    channels = event.signal.reshape(int((np.diff(event.t) < 0).sum()) + 1, -1)
    own, times = event.t[: channels.shape[1]], times - event.delay
    inside = (times > 0) & (times < own[-1] + own[0])
    samples = np.column_stack([np.interp(times, own, channel) for channel in channels])
    return samples * (inside * np.exp(1j * (event.phase_offset + 2 * np.pi * event.freq_offset * times)))[:, None]


def _gradient_at(event: Any, times: np.ndarray) -> np.ndarray:
    if event is None:
        return np.zeros(len(times))
    if event.type == "trap":
        corners = np.cumsum([0, event.rise_time, event.flat_time, event.fall_time])
        heights = np.array([0, 1, 1, 0]) * event.amplitude
    else:
        corners = np.concatenate([[0], event.tt, [event.shape_dur]])
        heights = np.concatenate([[event.first], event.waveform, [event.last]])
    return np.interp(times - event.delay, corners, heights, left=0, right=0)
