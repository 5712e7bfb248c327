"""From a design problem to a checked pulse."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ptxdesign.errors import InputError, LimitError
from ptxdesign.physics.fourier import fourier_matrix, phasors
from ptxdesign.physics.units import LINE_OHMS
from ptxdesign.placement.caps import Caps
from ptxdesign.placement.fit import Placement
from ptxdesign.placement.outcome import Design, describe
from ptxdesign.placement.problem import DesignProblem
from ptxdesign.pulse.gradients import MARGIN
from ptxdesign.pulse.playback import Playback, play
from ptxdesign.pulse.request import PulseRequest
from ptxdesign.pulse.scanner import Scanner
from ptxdesign.pulse.timed_search import TimedSearch
from ptxdesign.pulse.train import Train
from ptxdesign.pulse.usage import usage_of
from ptxdesign.pulse.waveform import Pulse, b1_to_hz

# The flip angle counts as reached at this share of what the same locations give without limits.
_REACHED = 0.95


@dataclass(frozen=True, eq=False, kw_only=True)
class PulseDesign(Design):
    """A design with its pulse. `k` is in the order played, and `nrmse` is the small-tip prediction with B0.

    playback: the Bloch simulation of the final waveforms.
    scanner: the limits and conventions that it was made for.
    raster_pulse: the pulse with one RF sample a gradient raster, or None if that cannot play within the limits.
    """

    playback: Playback
    scanner: Scanner
    raster_pulse: Pulse | None = None

    @property
    def pulse(self) -> Pulse:
        return self.playback.pulse

    def summary(self) -> dict[str, Any]:
        return super().summary() | {"pulse": {"predicted_nrmse": self.nrmse, **self.playback.summary()}}


def with_playback(design: Design, **additions: Any) -> PulseDesign:
    return PulseDesign(**{field.name: getattr(design, field.name) for field in fields(Design)}, **additions)


class PulseBuilder:
    def __init__(self, problem: DesignProblem, request: PulseRequest) -> None:
        self._problem, self._request, self._subjects = problem, request, problem.subjects
        request.check(self._subjects, request.in_volts)
        request.scanner.channels(self._subjects[0].P)
        peak_deg = request.flip_deg * max(np.abs(subject.target).max() for subject in self._subjects)
        if not 0 < peak_deg <= 180:
            raise InputError(
                f"--flip-deg {request.flip_deg:g} is the flip angle where the target is 1, so the target's peak "
                f"asks for {peak_deg:g}°. Scale the target or the angle so that this is above 0° and at most 180°."
            )
        self._subpulse = request.subpulse(self._subjects)
        self._train = Train(self._subpulse, request.scanner, request.flyback)
        self._responses = [self._subpulse.response(subject.off_resonance) for subject in self._subjects]
        off_resonance = request.scanner.sign * np.concatenate([s.off_resonance for s in self._subjects])
        self._fit = problem.fit
        if off_resonance.any():
            profiles = problem.fit.profiles * np.concatenate(self._responses)[:, None]
            self._fit = replace(problem.fit, profiles=profiles, off_resonance=off_resonance, timing=self._timing)
        # Small tip: Mxy = i 2π Σ dt · B1. This is the paper's jγ, undone.
        self._volt_seconds = np.radians(request.flip_deg) / (
            2j * np.pi * b1_to_hz(request.b1_units, request.hz_per_volt)
        )

    def build(self, K: int, *, for_export: bool = True) -> PulseDesign:
        """A pulse that is only simulated may miss its flip angle or its TR."""
        K = self._problem.usable_count(K)
        self._require_fits_tr(K * self._subpulse.duration)
        search = TimedSearch(self._problem, self._fit, self._train, self._caps())
        placement = search.run(K)
        k, weights = self._problem.in_world(placement)
        pulse = self._pulse(self._train, k, weights)
        playback = play(pulse, self._subjects, self._request, self._problem.goal.magnitude)
        if for_export:
            self._require_fits_tr(pulse.duration)
            self._require_flip_reached(playback, search, placement)
        for usage in playback.usage:
            if usage.broken:
                raise LimitError(f"The pulse breaks a limit: {usage}. Use a longer --subpulse-us.")
        design = describe(self._problem, placement, self._predicted(k, weights))
        raster_pulse = pulse if self._subpulse.oversampling == 1 else self._on_raster(k, weights)
        return with_playback(design, playback=playback, scanner=self._request.scanner, raster_pulse=raster_pulse)

    def _timing(self, k: np.ndarray) -> np.ndarray:
        delays = self._train.delays(k @ self._problem.grid.frame)
        # A magnitude fit sees only differences. Without the common part, one K's phase suits another's.
        return delays - delays.mean() if self._fit.magnitude else delays

    def _caps(self) -> Caps | None:
        """The limits, in terms of the optimiser's weights."""
        scanner, tr, P = self._request.scanner, self._request.tr, self._subjects[0].P
        volts = np.abs(self._subpulse.samples() * self._volt_seconds) / self._subpulse.dt * self._problem.weight_scale
        peak = 0.0 if scanner.max_volts is None else float(volts.max() / (MARGIN * scanner.max_volts)) ** 2
        forms = [np.zeros((0, P, P), complex)]
        if scanner.max_watts is not None:
            forms.append(np.array([np.diag(row) for row in np.eye(P)]) / LINE_OHMS / scanner.max_watts)
        if scanner.max_sar is not None:
            forms += [subject.vops / scanner.max_sar for subject in self._subjects if subject.vops is not None]
        mean_square_volts = 0.0 if tr is None else (volts**2).sum() * self._subpulse.dt / tr
        caps = Caps(peak, np.concatenate(forms) * mean_square_volts / MARGIN)
        return caps if peak or len(caps.forms) else None

    def _pulse(self, train: Train, k: np.ndarray, weights: np.ndarray) -> Pulse:
        request, dt = self._request, train.subpulse.dt
        rf, gradient = train.waveforms(k, weights * self._volt_seconds / dt)
        return Pulse(
            rf,
            gradient,
            dt,
            request.scanner.rotation,
            request.flip_deg,
            request.hz_per_volt,
            train.subpulse.slab,
            request.in_volts,
        )

    def _on_raster(self, k: np.ndarray, weights: np.ndarray) -> Pulse | None:
        coarse = replace(self._subpulse, oversampling=1)
        if abs(coarse.phase_step) > 0.5:
            return None
        pulse = self._pulse(Train(coarse, self._request.scanner, self._request.flyback), k, weights)
        return None if any(usage.broken for usage in usage_of(pulse, self._subjects, self._request)) else pulse

    def _predicted(self, k: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
        delays = self._request.scanner.sign * self._train.delays(k)
        excitations = []
        for subject, response in zip(self._subjects, self._responses, strict=True):
            waves = fourier_matrix(subject.positions, k) * phasors(np.outer(subject.off_resonance, delays))
            excitations.append(response * np.einsum("mk,mk->m", waves, subject.profiles @ weights.T))
        return excitations

    def _require_fits_tr(self, duration: float) -> None:
        if self._request.tr is not None and duration > self._request.tr:
            raise LimitError(
                f"The pulse lasts at least {1000 * duration:.3g} ms, longer than --tr-ms {self._request.tr_ms:g}. "
                "Use a longer TR, a smaller K or a shorter --subpulse-us."
            )

    def _require_flip_reached(self, playback: Playback, search: TimedSearch, placement: Placement) -> None:
        binding = [usage for usage in playback.usage.of_rf if usage.share > 0.99]
        if not binding:
            return
        limited, free = (self._delivered(p) for p in (placement, search.without_limits(placement)))
        if limited >= _REACHED * free:
            return
        shortfall, subpulse_us = free / limited, 1e6 * self._subpulse.duration
        if any(usage.unit != "V" for usage in binding):  # power goes as flip² / (sub-pulse · TR)
            remedy = f"a longer sub-pulse (--subpulse-us {shortfall**2 * subpulse_us:.0f} or more)"
            remedy += " or TR" if all(usage.unit != "V" for usage in binding) else " and TR"
        else:
            remedy = f"a longer sub-pulse (--subpulse-us {shortfall * subpulse_us:.0f} or more)"
        flip_deg = self._request.flip_deg
        raise LimitError(
            f"The limits allow only {flip_deg / shortfall:.3g}° of the {flip_deg:g}° asked for. "
            f"Binding: {'; '.join(map(str, binding))}. Use {remedy}, a larger K or a smaller --flip-deg. "
            "No pulse was written."
        )

    def _delivered(self, placement: Placement) -> float:
        """The excitation's part along the target."""
        excitation = self._fit.excitation(placement.k, placement.weights)
        return float(np.vdot(self._fit.phased_target(excitation), excitation).real)
