"""Bloch simulation in spinor form, without relaxation.

With Mxy = Mx + iMy and B1 in Hz:  dMxy/dt = i 2π [sign · (γ̄ G·r + Δf) Mxy + B1 Mz].
"""

import numpy as np

from ptxdesign.physics.units import HZ_PER_MT

_VOXELS_AT_ONCE = 4096


def bloch(
    rf: np.ndarray,
    gradient: np.ndarray,
    dt: float,
    b1: np.ndarray,
    positions: np.ndarray,
    off_resonance: np.ndarray | float = 0.0,
    sign: int = 1,
) -> tuple[np.ndarray, np.ndarray]:
    """Play a pulse on spins at rest along z, and return Mxy (complex) and Mz, each (M,).

    rf: (T, P) in volts. gradient: (T, 3) in mT/m. Each sample is held for `dt` seconds and rotated exactly.
    b1: (M, P) in Hz per volt. positions: (M, 3) in metres. off_resonance: (M,) in Hz.
    sign: 1 for Pulseq's sense of rotation, −1 for Pauly's.
    """
    alpha, beta = spinor(rf, gradient, dt, b1, positions, off_resonance, sign)
    return 2 * alpha.conj() * beta, 1 - 2 * np.abs(beta) ** 2


def spinor(
    rf: np.ndarray,
    gradient: np.ndarray,
    dt: float,
    b1: np.ndarray,
    positions: np.ndarray,
    off_resonance: np.ndarray | float = 0.0,
    sign: int = 1,
) -> tuple[np.ndarray, np.ndarray]:
    """The pulse's whole rotation as Cayley-Klein parameters α and β, each (M,). The arguments are those of `bloch`.

    From rest, Mxy = 2 α* β and the flip angle is 2 arcsin |β|. A crushed spin echo is −β² times the conjugate of Mxy.
    """
    durations, rf_areas, moments = _merged_steps(np.asarray(rf), np.asarray(gradient), dt)
    dephasing = sign * np.pi * np.column_stack([moments * HZ_PER_MT, durations])
    places = np.column_stack([positions, np.broadcast_to(off_resonance, len(positions))])
    alpha, beta = np.empty((2, len(places)), complex)
    for first in range(0, len(places), _VOXELS_AT_ONCE):
        part = slice(first, first + _VOXELS_AT_ONCE)
        alpha[part], beta[part] = _product(np.pi * rf_areas, dephasing, b1[part], places[part])
    return alpha, beta


def _merged_steps(rf: np.ndarray, gradient: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Neighbouring samples that turn about one axis are one rotation: equal samples, or any without RF."""
    same_axis = (rf[1:] == rf[:-1]).all(1) & ((gradient[1:] == gradient[:-1]).all(1) | ~rf[1:].any(1))
    starts = np.flatnonzero(np.concatenate([[True], ~same_axis]))
    return (
        dt * np.diff(starts, append=len(rf)),
        dt * np.add.reduceat(rf, starts),
        dt * np.add.reduceat(gradient, starts),
    )


def _product(
    drives: np.ndarray, dephasing: np.ndarray, b1: np.ndarray, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    alpha, beta = np.ones(len(places), complex), np.zeros(len(places), complex)
    for drive, gradient in zip(drives, dephasing, strict=True):
        across, along = b1 @ drive, places @ gradient  # half the rotation's angle, by component
        half_angle = np.sqrt(across.real**2 + across.imag**2 + along**2) + 1e-300
        share = np.sin(half_angle) / half_angle
        a, b = np.cos(half_angle) - 1j * (along * share), 1j * share * across
        alpha, beta = a * alpha - b.conj() * beta, b * alpha + a.conj() * beta
    return alpha, beta
