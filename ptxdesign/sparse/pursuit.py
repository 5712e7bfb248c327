"""The linear algebra under the greedy solvers. It works on Gram blocks, so its cost does not grow with M."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from ptxdesign.linalg import energy
from ptxdesign.sizes import require_memory
from ptxdesign.sparse.joint import parts_of
from ptxdesign.sparse.problem import Problem, row_dots
from ptxdesign.sparse.system import System

# Columns are scaled to unit norm. A direction with less energy than this is rounding noise.
_NULL_ENERGY = 1e-13
# Gains this close are a tie, which the lower index wins; otherwise rounding would choose.
_TIE = 1e-9
# Gram arithmetic resolves the squared residual down to this share of ‖d‖².
_EXACT_FIT = 1e-14


class Selection(NamedTuple):
    """Rows in the order chosen. The first K of them are the solver's answer for K."""

    rows: list[int]
    history: list[float]
    stop_reason: str


class Pursuit:
    """The choice of rows. Each observation keeps its own residual, and a row's gain is the sum over them."""

    def __init__(self, problem: Problem, residuals: Sequence["_Residual"] | None = None) -> None:
        self._residuals = residuals or [
            _Residual(part.system, problem.d[part.samples], problem.mu) for part in parts_of(problem.system)
        ]
        self._target_energy = self._residual_energy = energy(problem.d)
        self._history: list[float] = []
        self._stop_reason = "reached K"
        self.rows: list[int] = []

    @property
    def iterations(self) -> int:
        return len(self._history)

    def projection_gains(self) -> np.ndarray:
        """rᴴ C_n C_n⁺ r for every n."""
        return reduce(np.add, [residual.projection_gains() for residual in self._residuals])

    def best(self, gains: np.ndarray, *, repeats: bool = False) -> int | None:
        """The row of the largest gain, or None when the pursuit is over."""
        if not repeats:
            gains[self.rows] = -np.inf
        if self._residual_energy <= _EXACT_FIT * self._target_energy:
            self._stop_reason = "exact fit"
        elif gains.max() <= _EXACT_FIT**1.5 * self._target_energy:
            self._stop_reason = "no candidate helps"
        else:
            return int(np.argmax(gains >= gains.max() * (1 - _TIE)))
        return None

    def subtract_projection(self, row: int) -> None:
        """r ← r − C_row C_row⁺ r."""
        for residual in self._residuals:
            residual.subtract_projection(row)
        self._note(row)

    def selection(self) -> Selection:
        return Selection(self.rows, self._history, self._stop_reason)

    def _note(self, row: int) -> None:
        self._residual_energy = sum(residual.energy for residual in self._residuals)
        self._history.append(self._residual_energy / 2)
        if row not in self.rows:
            self.rows.append(row)


class OrthogonalPursuit(Pursuit):
    """Keeps r orthogonal to every chosen C_n."""

    def __init__(self, problem: Problem, K: int) -> None:
        parts = parts_of(problem.system)
        values = (K + 6) * parts[0].system.P * problem.system.N * problem.system.P
        require_memory(values, f"OMP or LSMP for K = {K}", "Use the solver mp, or fewer candidates.")
        self._orthogonal = [_OrthogonalResidual(part.system, problem.d[part.samples], problem.mu, K) for part in parts]
        super().__init__(problem, self._orthogonal)

    def refit_gains(self) -> np.ndarray:
        """How far ‖r‖² would fall if C_n joined and all weights were fitted again, for every n."""
        return reduce(np.add, [residual.refit_gains() for residual in self._orthogonal])

    def add(self, row: int) -> None:
        """r ← d − S S⁺ d, with C_row appended to the chosen matrices S."""
        for residual in self._orthogonal:
            residual.add(row)
        self._note(row)


class _Residual:
    """Tracks one observation's r through its correlations C_nᴴ r. The ridge acts as extra rows √mu·I of C."""

    def __init__(self, system: System, d: np.ndarray, mu: float) -> None:
        self._system, self._mu, self._P = system, mu, system.P
        grams = system.block_grams() + mu * np.eye(self._P)
        norms = np.sqrt(np.einsum("npp->np", grams).real)
        self._scales = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
        self._grams = grams * self._scales[:, :, None] * self._scales[:, None, :]
        self._inverses = np.linalg.inv(self._grams + _NULL_ENERGY * np.eye(self._P))
        self._correlations = system.adjoint(d) * self._scales
        self.energy = energy(d)

    def projection_gains(self) -> np.ndarray:
        return row_dots(self._correlations, (self._inverses @ self._correlations[:, :, None])[:, :, 0])

    def subtract_projection(self, row: int) -> None:
        whitener = _whitener(self._grams[row])
        self._advance(whitener @ self._gram_row(row), whitener @ self._correlations[row])

    def _gram_row(self, row: int) -> np.ndarray:
        gram = self._system.gram(np.array([row]))
        gram[:, row * self._P : (row + 1) * self._P] += self._mu * np.eye(self._P)
        return gram * self._scales[row][:, None] * self._scales.ravel()

    def _advance(self, overlaps: np.ndarray, removed: np.ndarray) -> None:
        """Take Q·removed from r, where Q has orthonormal columns and overlaps = Qᴴ C."""
        self._correlations -= (removed.conj() @ overlaps).conj().reshape(-1, self._P)
        self.energy = max(0.0, self.energy - energy(removed))


class _OrthogonalResidual(_Residual):
    """Grows a block Cholesky factor of the Gram matrix."""

    def __init__(self, system: System, d: np.ndarray, mu: float, K: int) -> None:
        super().__init__(system, d, mu)
        self._factor = np.empty((K * system.P, system.N * system.P), system.dtype)
        self._rank = 0
        self._unspanned = self._grams.copy()  # the Gram block of each C_n's part outside the chosen span

    def refit_gains(self) -> np.ndarray:
        if self._room() == 0:
            return np.zeros(self._system.N)
        # Rounding can leave a spanned block slightly negative; the floor must outweigh that.
        floor = _NULL_ENERGY - 2 * np.minimum(np.einsum("npp->np", self._unspanned).real.min(1), 0)
        blocks = self._unspanned + floor[:, None, None] * np.eye(self._P)
        return row_dots(self._correlations, np.linalg.solve(blocks, self._correlations[:, :, None])[:, :, 0])

    def add(self, row: int) -> None:
        P, known = self._P, self._factor[: self._rank]
        whitener = _whitener(self._unspanned[row])[: self._room()]
        overlaps = whitener @ (self._gram_row(row) - known[:, row * P : (row + 1) * P].conj().T @ known)
        self._factor[self._rank : self._rank + len(overlaps)] = overlaps
        self._rank += len(overlaps)
        per_row = overlaps.reshape(len(overlaps), len(self._grams), P).transpose(1, 0, 2)
        self._unspanned -= per_row.conj().transpose(0, 2, 1) @ per_row
        self._advance(overlaps, whitener @ self._correlations[row])
        if self._room() == 0:  # what is left is rounding, which must not sway the other observations' choice
            self.energy = self._correlations[:] = 0.0

    def _room(self) -> int:
        """How many more directions can exist: without a ridge, M in all."""
        return self._P if self._mu > 0 else self._system.M - self._rank


def _whitener(gram: np.ndarray) -> np.ndarray:
    """W with W·gram·Wᴴ = I, strongest direction first. Dead and duplicate columns drop out."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > _NULL_ENERGY
    return (vectors[:, kept] / np.sqrt(values[kept])).conj().T[::-1]
