"""The grid of candidate k-space locations."""

from dataclasses import dataclass

import numpy as np

from ptxdesign.errors import InputError, require_integer, require_number
from ptxdesign.sizes import MAX_CANDIDATES

_DEFAULT_SIZE = {2: 15, 3: 9}


@dataclass(frozen=True, eq=False)
class KSpaceGrid:
    """`size` candidates along each row of `frame` (2 or 3 world unit vectors), centred on 0, 1/fov apart."""

    frame: np.ndarray
    size: int
    fov_mm: float

    def __post_init__(self) -> None:
        require_integer("--grid", self.size, 1)
        require_number("--fov-mm", self.fov_mm)
        if int(self.size) ** len(self.frame) > MAX_CANDIDATES:
            raise InputError(
                f"--grid {self.size} makes {int(self.size) ** len(self.frame)} candidates, above the limit of "
                f"{MAX_CANDIDATES}. Use --grid {int(MAX_CANDIDATES ** (1 / len(self.frame)))} or less."
            )

    @classmethod
    def covering(
        cls, positions: np.ndarray, frame: np.ndarray, voxel_mm: float, size: int | None, fov_mm: float | None
    ) -> "KSpaceGrid":
        """Fill in defaults: a field of view as wide as the samples, and no k that the voxels cannot resolve."""
        require_number("--fov-mm", fov_mm)
        if fov_mm is None:
            fov_mm = round(1000 * float(np.ptp(positions @ frame.T, axis=0).max()) + voxel_mm, 3)
        if size is None:
            size = min(_DEFAULT_SIZE[len(frame)], max(1, (round(fov_mm / voxel_mm) - 1) | 1))
        return cls(frame, size, fov_mm)

    @property
    def spacing(self) -> float:
        """In cycles per metre."""
        return 1000 / self.fov_mm

    @property
    def extent(self) -> float:
        """The largest |k| along an axis, in cycles per metre."""
        return (self.size - 1) / 2 * self.spacing

    @property
    def ticks(self) -> np.ndarray:
        return (np.arange(self.size) - (self.size - 1) / 2) * self.spacing

    @property
    def indices(self) -> np.ndarray:
        """(N, 2 or 3): each candidate's place in `ticks` along each axis, the last axis running fastest."""
        return np.indices((self.size,) * len(self.frame)).reshape(len(self.frame), -1).T

    @property
    def k(self) -> np.ndarray:
        """(N, 3): the candidates in world axes, in cycles per metre."""
        return self.ticks[self.indices] @ self.frame
