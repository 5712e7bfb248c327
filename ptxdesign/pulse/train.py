"""A train of sub-pulses and the gradients between them: its timing, its order and its waveforms.

k(t) = sign · γ̄ ∫ G from t to the end. At the middle of sub-pulse n it equals k[n], as the spins see it:
where gradients lag the RF, the blips make up for the part of each slice lobe that comes late.
"""

import numpy as np

from ptxdesign.errors import InputError
from ptxdesign.physics.units import HZ_PER_MT
from ptxdesign.pulse.gradients import Transition
from ptxdesign.pulse.ordering import path_costs, shortest_order
from ptxdesign.pulse.scanner import Scanner
from ptxdesign.pulse.subpulse import Subpulse
from ptxdesign.sizes import MAX_PULSE_SAMPLES


class Train:
    """Locations k (K, 3) are in world axes and in the order played. The last slice lobe is positive.

    A `balanced` train also starts at k = 0, so that it has no net gradient area, as refocusing needs.
    """

    def __init__(self, subpulse: Subpulse, scanner: Scanner, flyback: bool, balanced: bool = False) -> None:
        self.subpulse, self.scanner, self.balanced = subpulse, scanner, balanced
        self._area_per_k = scanner.sign / HZ_PER_MT
        self._reversal = 1 if flyback else -1
        lobe, rest = subpulse.gradient, np.zeros(3)
        # A lobe's areas before and after the middle of its RF.
        self._before, self._after = (lobe * (subpulse.duration / 2 + side * scanner.gradient_lags) for side in (-1, 1))
        # The extra rewinding also turns the middle of an off-centre slice. The RF turns it back.
        centre = np.zeros(3) if subpulse.slab is None else subpulse.slab.normal * subpulse.slab.offset
        self._centre_phase = np.exp(2j * np.pi * (subpulse.extra_rewind @ centre) / self._area_per_k)
        self._lead_in = Transition(rest, lobe, scanner)
        self._between = Transition(self._reversal * lobe, lobe, scanner)  # into a positive lobe
        self._rewinder = Transition(lobe, rest, scanner, scanner.steps(scanner.rf_ringdown_us))

    def delays(self, k: np.ndarray) -> np.ndarray:
        """Seconds from the middle of each sub-pulse to the end of the pulse."""
        gaps = np.append(self._between.steps(self._gap_areas(k)), self._rewinder.steps(self._last_area(k[-1])) + 1)
        steps = np.cumsum((gaps + self.subpulse.steps)[::-1])[::-1] - self.subpulse.steps / 2
        return steps * self.scanner.raster

    def lead_time(self, k: np.ndarray) -> float:
        """Seconds from the start of the pulse to the middle of its first sub-pulse."""
        return (len(self._opening(k)) - 1 + self.subpulse.steps / 2) * self.scanner.raster

    def shortest(self, k: np.ndarray, *, free_end: bool) -> tuple[np.ndarray, float]:
        """The quickest order, and the seconds that it saves. With `free_end`, any location may be moved to 0."""
        moves = k[:, None] - k[None]
        # Among orders of equal duration, prefer the one that moves least.
        between = self._between.steps(self._between_area(moves)) + 1e-4 * np.linalg.norm(moves, axis=2)
        leaving = np.zeros(len(k)) if free_end else self._rewinder.steps(self._last_area(k)).astype(float)
        order = shortest_order(between, leaving)
        before, after = path_costs(np.array([np.arange(len(k)), order]), between, leaving)
        return order, float(before - after) * self.scanner.raster

    def waveforms(self, k: np.ndarray, volts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """RF (T, P) and gradient (T, 3). `volts` (K, P) are the sums of each sub-pulse's samples."""
        subpulse, polarities = self.subpulse, self.polarities(len(k))
        lobes = polarities[:, None] * subpulse.gradient
        transitions = [
            *(
                polarity * self._between.corners(area)
                for polarity, area in zip(polarities[1:], self._gap_areas(k), strict=True)
            ),
            np.vstack([self._rewinder.corners(self._last_area(k[-1])), np.zeros(3)]),
        ]
        corners, starts = [self._opening(k)], []
        for lobe, transition in zip(lobes, transitions, strict=True):
            starts.append((sum(map(len, corners)) - 1) * subpulse.oversampling)
            corners += [np.tile(lobe, (subpulse.steps, 1)), transition[1:]]
        edges = np.vstack(corners)
        count = (len(edges) - 1) * subpulse.oversampling
        if count > MAX_PULSE_SAMPLES:
            raise InputError(
                f"The pulse would have {count} samples, above the limit of {MAX_PULSE_SAMPLES}. "
                "Use a smaller K or --subpulse-us."
            )
        # Sampling a ramp at the middle of each interval keeps its area.
        middles = (np.arange(count) + 0.5) / subpulse.oversampling
        gradient = np.column_stack([np.interp(middles, np.arange(len(edges)), axis) for axis in edges.T]) + 0.0
        rf = np.zeros((count, volts.shape[1]), complex)
        for start, polarity, row in zip(starts, polarities, volts, strict=True):
            shape = subpulse.samples(polarity * self.scanner.sign) * self._centre_phase
            rf[start : start + len(shape)] = np.outer(shape, row)
        return rf, gradient

    def polarities(self, K: int) -> np.ndarray:
        return self._reversal ** np.arange(K)[::-1]

    def _gap_areas(self, k: np.ndarray) -> np.ndarray:
        """Mirrored where the next lobe is negative, so that one transition serves both polarities."""
        return self._between_area(self.polarities(len(k))[1:, None] * (k[:-1] - k[1:]))

    def _between_area(self, moves: np.ndarray) -> np.ndarray:
        return moves * self._area_per_k - self._before - self._reversal * self._after

    def _last_area(self, k: np.ndarray) -> np.ndarray:
        return k * self._area_per_k - self._after - self.subpulse.extra_rewind

    def _opening(self, k: np.ndarray) -> np.ndarray:
        """The RF dead time and one silent sample, ending in the ramp to the first lobe."""
        polarity = self.polarities(len(k))[0]
        if self.balanced:
            ramp = polarity * self._lead_in.corners(
                polarity * (self.subpulse.extra_rewind - k[0] * self._area_per_k) - self._before
            )
        else:
            ramp = polarity * self._lead_in.ramp()
        silence = max(1, self.scanner.dead_steps + 2 - len(ramp))
        return np.vstack([np.zeros((silence, 3)), ramp])
