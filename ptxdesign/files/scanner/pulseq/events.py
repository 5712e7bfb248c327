"""One block as pypulseq's own events."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from ptxdesign.errors import LimitError
from ptxdesign.files.scanner.pulseq.block import LABELS, GradientEvent, RfEvent, block_of
from ptxdesign.physics.units import GAMMA_HZ_PER_T, HZ_PER_MT
from ptxdesign.pulse.scanner import Scanner
from ptxdesign.pulse.waveform import Pulse


def events_of(pulse: Pulse, scanner: Scanner, system: Any, phase_offset: float) -> list[SimpleNamespace]:
    """The RF first, then gradients and the block's length. `scanner` gives the frame, and `system` the timing."""
    import pypulseq as pp

    timing = replace(
        scanner,
        grad_raster_us=round(1e6 * system.grad_raster_time, 9),
        rf_raster_us=round(1e6 * system.rf_raster_time, 9),
        rf_dead_time_us=1e6 * system.rf_dead_time,
        rf_ringdown_us=1e6 * system.rf_ringdown_time,
    )
    block = block_of(pulse, timing)
    rasters = np.ceil(block.steps * timing.raster / system.block_duration_raster - 1e-6)
    return [
        _rf_event(block.rf, pulse.dt, system, phase_offset),
        *(_gradient_event(axis, event, system) for axis, event in block.gradients.items()),
        pp.make_delay(rasters * system.block_duration_raster),
    ]


def labels_set_to(value: int) -> list[SimpleNamespace]:
    import pypulseq as pp

    return [pp.make_label(label, "SET", value) for label in LABELS]


def _rf_event(rf: RfEvent, dwell: float, system: Any, phase_offset: float) -> SimpleNamespace:
    import pypulseq as pp

    event = pp.make_arbitrary_rf(
        rf.hertz.T.ravel(),
        flip_angle=0,
        no_signal_scaling=True,
        dwell=dwell,
        delay=max(rf.delay, system.rf_dead_time),  # they differ by rounding at most
        phase_offset=phase_offset,
        center=rf.centre,
        system=system,
        use=rf.use,
    )
    event.t = np.tile(rf.times, rf.hertz.shape[1])
    event.shape_dur = len(rf.times) * dwell
    return event


def _gradient_event(axis: str, event: GradientEvent, system: Any) -> SimpleNamespace:
    import pypulseq as pp

    raster, heights = system.grad_raster_time, event.heights
    if event.edges is None:
        steps = np.concatenate([[0], np.arange(len(heights)) + 0.5, [len(heights)]])
        _require_within(axis, steps * raster, np.pad(heights, 1), system)
        return pp.make_arbitrary_grad(axis, heights, first=0, last=0, system=system)
    _require_within(axis, event.edges * raster, heights, system)
    return pp.make_extended_trapezoid(axis, amplitudes=heights, times=event.edges * raster, system=system)


def _require_within(axis: str, times: np.ndarray, heights: np.ndarray, system: Any) -> None:
    for name, value, limit, unit, size in (
        ("max_grad", np.abs(heights).max(), system.max_grad, "mT/m", HZ_PER_MT),
        ("max_slew", np.abs(np.diff(heights) / np.diff(times)).max(), system.max_slew, "T/m/s", GAMMA_HZ_PER_T),
    ):
        if value > limit:
            raise LimitError(
                f"The pulse needs {value / size:.5g} {unit} on {axis}, and the system's {name} is {limit / size:.5g}. "
                "Design it with that limit."
            )
