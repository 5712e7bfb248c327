"""A train of sub-pulses in the small-tip model: what to optimise, what it predicts, and the waveforms it means."""

from dataclasses import replace

import numpy as np

from ptxdesign.physics.fourier import fourier_matrix, phasors
from ptxdesign.placement.problem import DesignProblem
from ptxdesign.pulse.limits import rf_caps
from ptxdesign.pulse.request import PulseRequest
from ptxdesign.pulse.train import Train
from ptxdesign.pulse.waveform import Pulse, b1_to_hz


class SmallTipTrain:
    """`fit` is the problem's own, with the sub-pulse's response, the off-resonance and the timing added.

    `caps` are the limits on its weights. The methods take k and weights as `problem.in_world` gives them.
    """

    def __init__(self, problem: DesignProblem, request: PulseRequest) -> None:
        self.problem, self.request, subjects = problem, request, problem.subjects
        self.subpulse = request.subpulse(subjects)
        self.train = Train(self.subpulse, request.scanner, request.flyback)
        self._responses = [self.subpulse.response(subject.off_resonance) for subject in subjects]
        off_resonance = request.scanner.sign * np.concatenate([subject.off_resonance for subject in subjects])
        self.fit = problem.fit
        if off_resonance.any():
            profiles = problem.fit.profiles * np.concatenate(self._responses)[:, None]
            self.fit = replace(problem.fit, profiles=profiles, off_resonance=off_resonance, timing=self._timing)
        # Small tip: Mxy = i 2π Σ dt · B1. This is the paper's jγ, undone.
        self.volt_seconds = np.radians(request.flip_deg) / (
            2j * np.pi * b1_to_hz(request.b1_units, request.hz_per_volt)
        )
        volts = np.abs(self.subpulse.samples() * self.volt_seconds) / self.subpulse.dt * problem.weight_scale
        self.caps = rf_caps(volts, self.subpulse.dt, subjects, request)

    def pulse(self, k: np.ndarray, weights: np.ndarray) -> Pulse:
        return self._pulse(self.train, k, weights)

    def raster_pulse(self, k: np.ndarray, weights: np.ndarray) -> Pulse | None:
        """With one RF sample a gradient raster, or None if that cannot follow the slice's offset."""
        coarse = replace(self.subpulse, oversampling=1)
        if abs(coarse.phase_step) > 0.5:
            return None
        return self._pulse(Train(coarse, self.request.scanner, self.request.flyback), k, weights)

    def predicted(self, k: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
        """Each subject's excitation."""
        delays = self.request.scanner.sign * self.train.delays(k)
        excitations = []
        for subject, response in zip(self.problem.subjects, self._responses, strict=True):
            waves = fourier_matrix(subject.positions, k) * phasors(np.outer(subject.off_resonance, delays))
            excitations.append(response * np.einsum("mk,mk->m", waves, subject.profiles @ weights.T))
        return excitations

    def _timing(self, k: np.ndarray) -> np.ndarray:
        delays = self.train.delays(k @ self.problem.grid.frame)
        # A magnitude fit sees only differences. Without the common part, one K's phase suits another's.
        return delays - delays.mean() if self.fit.magnitude else delays

    def _pulse(self, train: Train, k: np.ndarray, weights: np.ndarray) -> Pulse:
        request, dt = self.request, train.subpulse.dt
        rf, gradient = train.waveforms(k, weights * self.volt_seconds / dt)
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
