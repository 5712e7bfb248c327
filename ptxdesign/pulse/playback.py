"""Plays a pulse in the Bloch simulator and sets what it uses against the limits."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from ptxdesign.errors import InputError
from ptxdesign.physics.bloch import bloch
from ptxdesign.physics.subject import Subject
from ptxdesign.physics.units import ROTATION_SIGNS
from ptxdesign.placement.fit import unit_phase
from ptxdesign.placement.outcome import Pattern
from ptxdesign.pulse.request import Conditions
from ptxdesign.pulse.usage import Usages, usage_of
from ptxdesign.pulse.waveform import Pulse, Slab, b1_to_hz
from ptxdesign.record import Record

_PROFILE_VOXELS, _PROFILE_POINTS = 12, 101


@dataclass(frozen=True, eq=False)
class SliceProfile:
    """Mxy (points, voxels) at `offsets` metres from the slice's centre, for a few voxels spread over the target."""

    offsets: np.ndarray
    transverse: np.ndarray

    @property
    def phase_deg(self) -> np.ndarray:
        """Relative to the slice's centre."""
        return np.angle(self.transverse * self.transverse[len(self.offsets) // 2].conj(), deg=True)


@dataclass(frozen=True, eq=False)
class Playback:
    """A pulse as the Bloch simulator played it.

    patterns: for each subject, the wanted and the played flip angle in degrees, with the phase of Mxy.
    nrmse: of the flip angle (for spokes, at the slice's centre), over all subjects.
    usage: gradient, slew, voltage, power and SAR against their limits.
    record: for `simulate`, the settings, the inputs, notes and warnings.
    """

    pulse: Pulse
    patterns: tuple[Pattern, ...]
    nrmse: float
    usage: Usages
    profile: SliceProfile | None
    record: Record = field(default_factory=Record)

    @property
    def flip_deg(self) -> np.ndarray:
        """The played flip angle at every FOX voxel, subject after subject."""
        return np.abs(np.concatenate([pattern.excitation for pattern in self.patterns]))

    def value_of(self, name: str) -> float | None:
        return next(usage.value for usage in self.usage if usage.name == name)

    def summary(self) -> dict[str, Any]:
        summary = {
            "played_nrmse": self.nrmse,
            "duration_ms": 1000 * self.pulse.duration,
            "rf_unit": "V" if self.pulse.in_volts else "nominal Hz",
            "flip_deg": self.pulse.flip_deg,
            "mean_flip_deg": float(self.flip_deg.mean()),
            "max_flip_deg": float(self.flip_deg.max()),
            "peak_volts": self.usage.voltage.value,
            "channel_watts": self.usage.power.value,
            "local_sar": self.usage.sar.value,
            "limits": [asdict(usage) for usage in self.usage],
            "subjects": [{"name": pattern.name, "played_nrmse": pattern.nrmse} for pattern in self.patterns],
        }
        if self.profile is not None and self.pulse.slab is not None:
            core = np.abs(self.profile.offsets) <= 0.4 * self.pulse.slab.thickness
            summary["slice_phase_spread_deg"] = float(np.ptp(self.profile.phase_deg[core], axis=0).max())
        return summary | dict(self.record)


def play(pulse: Pulse, subjects: Sequence[Subject], conditions: Conditions, magnitude: bool) -> Playback:
    """With no nominal flip angle, the error is taken about the one that fits best."""
    patterns, errors, norms = [], [], []
    for subject in subjects:
        if pulse.rf.shape[1] != subject.P:
            raise InputError(
                f"The pulse has {pulse.rf.shape[1]} channels and {subject.name} has {subject.P}. "
                "Give maps of the same coil."
            )
        transverse, longitudinal = _magnetisation(pulse, subject, conditions, np.arange(subject.M), subject.positions)
        played = np.degrees(np.arctan2(np.abs(transverse), longitudinal)) * unit_phase(transverse)
        wanted = np.abs(subject.target)
        nominal = pulse.flip_deg or float(np.abs(played) @ wanted / (wanted @ wanted or 1)) or 1.0
        nrmse = subject.nrmse(played / nominal, magnitude)
        patterns.append(Pattern(subject.name, subject.grid, subject.mask, nominal * subject.target, played, nrmse))
        errors.append(subject.mean_square_error(played / nominal, magnitude))
        norms.append(subject.mean_square_error(np.zeros(subject.M), magnitude))
    profile = None if pulse.slab is None else _slice_profile(pulse, pulse.slab, subjects[0], conditions)
    overall = float(np.sqrt(sum(errors) / (sum(norms) or 1)))
    return Playback(pulse, tuple(patterns), overall, usage_of(pulse, subjects, conditions), profile)


def _magnetisation(
    pulse: Pulse, subject: Subject, conditions: Conditions, voxels: np.ndarray, positions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    b1 = subject.profiles[voxels] * b1_to_hz(conditions.b1_units, pulse.hz_per_volt)
    sign = ROTATION_SIGNS[pulse.rotation]
    return bloch(pulse.rf, pulse.gradient, pulse.dt, b1, positions, subject.off_resonance[voxels], sign)


def _slice_profile(pulse: Pulse, slab: Slab, subject: Subject, conditions: Conditions) -> SliceProfile:
    """The maps are taken as constant through the slice."""
    distances = subject.positions @ slab.normal - slab.offset
    nearest = np.abs(distances) <= np.abs(distances).min() + slab.thickness / 2
    strength = np.abs(subject.target) * nearest
    strong = np.flatnonzero(nearest & (strength >= strength.max() / 2))
    voxels = strong[((np.arange(_PROFILE_VOXELS) + 0.5) / _PROFILE_VOXELS * len(strong)).astype(int)]
    offsets = np.linspace(-2, 2, _PROFILE_POINTS) * slab.thickness
    positions = subject.positions[voxels] + (offsets[:, None] - distances[voxels])[:, :, None] * slab.normal
    transverse, _ = _magnetisation(pulse, subject, conditions, np.tile(voxels, len(offsets)), positions.reshape(-1, 3))
    return SliceProfile(offsets, transverse.reshape(len(offsets), -1))
