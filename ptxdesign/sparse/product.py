"""Systems with F_p = S_p A: one matrix A, scaled sample by sample for each p."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from ptxdesign.linalg import lower_outer
from ptxdesign.sparse.system import System


class SharedGains:
    """The diagonals S_p as columns (M, P), shared by every subset of a system."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values

    @cached_property
    def outer(self) -> np.ndarray:
        return lower_outer(self.values)

    @cached_property
    def pairs(self) -> np.ndarray:
        """conj(S_p) S_q as (M, P²)."""
        return (self.values.conj()[:, :, None] * self.values[:, None, :]).reshape(len(self.values), -1)


class ProductSystem(System):
    """What follows from the product form, however A is held."""

    def __init__(self, gains: SharedGains, N: int) -> None:
        self._gains, self.N = gains, N
        (self.M, self.P), self.dtype = gains.values.shape, gains.values.dtype

    @abstractmethod
    def _basis(self) -> np.ndarray:
        """The columns of A, one a row: (N, M)."""

    def columns(self) -> np.ndarray:
        return (self._basis().T[:, :, None] * self._gains.values[:, None, :]).reshape(self.M, self.N * self.P)

    def outer(self, scales: np.ndarray) -> np.ndarray:
        outer = lower_outer((self._basis() * np.sqrt(scales)[:, None]).T)
        outer *= self._gains.outer
        return outer

    def images(self, weights: np.ndarray) -> np.ndarray:
        return (self._basis() * (weights @ self._gains.values.T)).T

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        return np.ascontiguousarray(self._gains.values.T), self._basis()[None]


class ExplicitProduct(ProductSystem):
    def __init__(self, gains: SharedGains, basis: np.ndarray) -> None:
        super().__init__(gains, len(basis))
        self._rows = np.ascontiguousarray(basis)

    @classmethod
    def found_in(cls, F: np.ndarray) -> "ExplicitProduct | None":
        """The product form of F (P, M, N), if it has one to rounding. Solvers are several times faster on it."""
        P, M, _ = F.shape
        strongest = np.abs(F[:, :, 0]).argmax(0), np.arange(M)
        A, pivots = F[strongest], F[:, :, 0][strongest]
        gains = np.divide(F[:, :, 0], pivots, out=np.zeros((P, M), F.dtype), where=pivots != 0)
        for gain, matrix in zip(gains, F, strict=True):
            difference = gain[:, None] * A
            difference -= matrix
            if np.vdot(difference, difference).real > 1e-29 * np.vdot(matrix, matrix).real:
                return None
        return cls(SharedGains(np.ascontiguousarray(gains.T)), A.T)

    def forward(self, weights: np.ndarray) -> np.ndarray:
        return np.einsum("mp,mp->m", self._gains.values, self._rows.T @ weights)

    def adjoint(self, residual: np.ndarray) -> np.ndarray:
        return (self._rows @ (self._gains.values * residual.conj()[:, None])).conj()

    def subset(self, rows: np.ndarray) -> "ExplicitProduct":
        return ExplicitProduct(self._gains, self._rows[rows])

    def gram(self, rows: np.ndarray) -> np.ndarray:
        if len(rows) > 1:
            return self.subset(rows).columns().conj().T @ self.columns()
        # For one row, scaling the P² products is cheaper than forming every column.
        blocks = self._rows @ (self._gains.pairs * self._rows[rows].conj().T)
        return blocks.reshape(self.N, self.P, self.P).transpose(1, 0, 2).reshape(self.P, -1)

    def block_grams(self) -> np.ndarray:
        return ((self._rows * self._rows.conj()) @ self._gains.pairs).reshape(self.N, self.P, self.P)

    def _basis(self) -> np.ndarray:
        return self._rows
