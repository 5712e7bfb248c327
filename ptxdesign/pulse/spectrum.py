"""The frequencies in a pulse's RF."""

import numpy as np

from ptxdesign.physics.units import HZ_PER_MT, ROTATION_SIGNS
from ptxdesign.pulse.waveform import Pulse

_SHARE_OF_ENERGY = 0.99
_PADDING, _MOST_POINTS = 8, 2**16


def rf_bandwidth_hz(pulse: Pulse) -> float:
    """The band that holds 99% of the energy of all channels' samples, with half the rest on either side."""
    count = max(len(pulse.rf), min(_MOST_POINTS, 1 << (_PADDING * len(pulse.rf)).bit_length()))
    power = np.fft.fftshift((np.abs(np.fft.fft(pulse.rf.T, count)) ** 2).sum(0))
    if not power.any():
        return 0.0
    shares = np.cumsum(np.append(0, power)) / power.sum()
    low, high = np.interp([(1 - _SHARE_OF_ENERGY) / 2, (1 + _SHARE_OF_ENERGY) / 2], shares, np.arange(count + 1))
    return float(high - low) / count / pulse.dt


def without_carrier(pulse: Pulse) -> np.ndarray:
    """The RF (T, P) as spins in the middle of its slice see it, so without the phase that follows an offset."""
    if pulse.slab is None:
        return pulse.rf
    along = pulse.gradient @ pulse.slab.normal
    to_come = np.cumsum(along[::-1])[::-1] - along / 2
    cycles = ROTATION_SIGNS[pulse.rotation] * HZ_PER_MT * pulse.slab.offset * pulse.dt * to_come
    return pulse.rf * np.exp(2j * np.pi * cycles)[:, None]
