"""What a solver may ask of the matrices F_p. C_n (M x P) holds column n of every F_p."""

from abc import ABC, abstractmethod

import numpy as np

from ptxdesign.linalg import lower_outer


class System(ABC):
    """The linear map from weights (N, P) to Σ_n C_n h_n (M,), where h_n is row n of the weights."""

    M: int
    N: int
    P: int
    dtype: np.dtype

    @abstractmethod
    def forward(self, weights: np.ndarray) -> np.ndarray:
        """Σ_n C_n h_n, (M,)."""

    @abstractmethod
    def adjoint(self, residual: np.ndarray) -> np.ndarray:
        """C_nᴴ r for every n, (N, P)."""

    @abstractmethod
    def subset(self, rows: np.ndarray) -> "System":
        """The system of these C_n alone."""

    @abstractmethod
    def columns(self) -> np.ndarray:
        """[C_1 … C_N], (M, NP). Meant for subsets."""

    @abstractmethod
    def gram(self, rows: np.ndarray) -> np.ndarray:
        """C_nᴴ C_m for n in `rows` and every m, (len(rows) P, NP)."""

    @abstractmethod
    def block_grams(self) -> np.ndarray:
        """C_nᴴ C_n for every n, (N, P, P)."""

    @abstractmethod
    def outer(self, scales: np.ndarray) -> np.ndarray:
        """The lower triangle of Σ_n scales[n] C_n C_nᴴ, (M, M), for scales ≥ 0."""

    @abstractmethod
    def images(self, weights: np.ndarray) -> np.ndarray:
        """C_n h_n for every n, (M, N)."""

    @abstractmethod
    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """`gain` (P, M) and `basis` (P or 1, N, M) with F_p[m, n] = gain[p, m] · basis[p, n, m]."""

    def image_products(self, weights: np.ndarray, other: "System") -> tuple[np.ndarray, np.ndarray]:
        """For U = images(weights): Re(Uᴴ U), at least its lower triangle, and Cᴴ U for another subset's C."""
        images = self.images(weights)
        return real_gram(images), (images.conj().T @ other.columns()).conj().T


def real_gram(matrix: np.ndarray) -> np.ndarray:
    """The lower triangle of Re(matrixᴴ · matrix)."""
    return lower_outer(np.ascontiguousarray(matrix.T).view(float))


class DenseSystem(System):
    """Arbitrary matrices, held as `blocks[n, p]` = column n of F_p."""

    def __init__(self, blocks: np.ndarray) -> None:
        self._blocks = np.ascontiguousarray(blocks)
        self.N, self.P, self.M = blocks.shape
        self.dtype = blocks.dtype
        self._flat = self._blocks.reshape(-1, self.M)

    def forward(self, weights: np.ndarray) -> np.ndarray:
        return weights.ravel() @ self._flat

    def adjoint(self, residual: np.ndarray) -> np.ndarray:
        return (self._flat @ residual.conj()).conj().reshape(self.N, self.P)

    def subset(self, rows: np.ndarray) -> "DenseSystem":
        return DenseSystem(self._blocks[rows])

    def columns(self) -> np.ndarray:
        return self._flat.T

    def gram(self, rows: np.ndarray) -> np.ndarray:
        return self._blocks[rows].reshape(-1, self.M).conj() @ self._flat.T

    def block_grams(self) -> np.ndarray:
        return self._blocks.conj() @ self._blocks.transpose(0, 2, 1)

    def outer(self, scales: np.ndarray) -> np.ndarray:
        return lower_outer((self._blocks * np.sqrt(scales)[:, None, None]).reshape(-1, self.M).T)

    def images(self, weights: np.ndarray) -> np.ndarray:
        return (weights[:, None, :] @ self._blocks)[:, 0].T

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        return np.ones((self.P, self.M), self.dtype), np.ascontiguousarray(self._blocks.transpose(1, 0, 2))
