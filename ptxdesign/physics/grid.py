"""Voxel grids and their place in the world."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from ptxdesign.errors import InputError


@dataclass(frozen=True, eq=False)
class VoxelGrid:
    """A 3-D grid; one slice has an axis of length 1. `affine` (4, 4) takes voxel indices to world mm."""

    shape: tuple[int, ...]
    affine: np.ndarray

    @classmethod
    def centred(cls, shape: tuple[int, ...], voxel_mm: float | np.ndarray) -> "VoxelGrid":
        """Array axes along world x, y and z, with the array's centre at the origin."""
        affine = np.diag([*np.broadcast_to(voxel_mm, 3), 1.0])
        affine[:3, 3] = -affine[:3, :3] @ (np.array(shape) - 1) / 2
        return cls(tuple(shape), affine)

    @property
    def voxel_mm(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def centre_mm(self) -> np.ndarray:
        return self.affine[:3] @ [*(np.array(self.shape) - 1) / 2, 1]

    def corners_apart_mm(self, other: "VoxelGrid") -> float:
        """0 for grids that fill the same box, in any order of axes and at any resolution."""
        distances = np.linalg.norm(self._corners()[:, None] - other._corners(), axis=2)
        return float(max(distances.min(0).max(), distances.min(1).max()))

    def _corners(self) -> np.ndarray:
        ends = [(-0.5, length - 0.5) if length > 1 else (0.0,) for length in self.shape]
        return np.array(list(product(*ends, [1.0]))) @ self.affine[:3].T

    def positions(self, mask: np.ndarray) -> np.ndarray:
        """World positions (M, 3) in metres of the voxels in `mask`, in the order of `array[mask]`."""
        return (np.argwhere(mask) @ self.affine[:3, :3].T + self.affine[:3, 3]) / 1000

    def coincides_with(self, other: "VoxelGrid") -> bool:
        """Whether the voxels' centres are the same. The thickness of a single slice does not matter."""
        matters = np.array([*self.shape, 2]) > 1
        return self.shape == other.shape and np.allclose(self.affine[:, matters], other.affine[:, matters], atol=1e-3)

    def one_slice(self, index: int) -> "VoxelGrid":
        affine = self.affine.copy()
        affine[:3, 3] += index * affine[:3, 2]
        return VoxelGrid((*self.shape[:2], 1), affine)

    def world_axes(self) -> tuple[np.ndarray, np.ndarray]:
        """For world x, y and z: the array axis that lies nearest, and +1 or −1 for its direction."""
        cosines = self.affine[:3, :3] / self.voxel_mm
        free, axes = np.abs(cosines), np.zeros(3, int)
        for _ in range(3):
            world, axis = np.unravel_index(free.argmax(), (3, 3))
            axes[world] = axis
            free[world, :] = free[:, axis] = -1
        return axes, np.where(cosines[np.arange(3), axes] < 0, -1, 1)

    def upright(self, volume: np.ndarray) -> np.ndarray:
        """The volume with its axes along increasing world x, y and z: the order that figures and PNGs use."""
        axes, signs = self.world_axes()
        return np.flip(volume.transpose(*axes, *range(3, volume.ndim)), tuple(np.flatnonzero(signs < 0)))

    def from_upright(self, volume: np.ndarray) -> np.ndarray:
        axes, signs = self.world_axes()
        return np.flip(volume, tuple(np.flatnonzero(signs < 0))).transpose(np.argsort(axes))

    def upright_directions(self) -> np.ndarray:
        """World unit vectors (3, 3), one a row, along the axes of an upright volume."""
        axes, signs = self.world_axes()
        return signs[:, None] * (self.affine[:3, :3] / self.voxel_mm).T[axes]

    def orientation_code(self) -> str:
        """Where each array axis points, such as RAS."""
        axes, signs = self.world_axes()
        return "".join(("RAS" if signs[world] > 0 else "LPI")[world] for world in np.argsort(axes))

    def frame(self, mask: np.ndarray) -> np.ndarray:
        """Orthonormal world vectors, one a row, that span the mask: two for a slice, three for a volume."""
        if not mask.any():
            raise InputError("The mask is empty. Give a mask with at least one voxel inside.")
        spans = np.ptp(np.argwhere(mask), axis=0)
        flat = [axis for axis in (2, 1, 0) if spans[axis] == 0]
        normal = min(flat, key=lambda axis: self.shape[axis] > 1, default=None)
        directions = self.upright_directions()[self.world_axes()[0] != normal]
        frame, triangle = np.linalg.qr(directions.T)
        return (frame * np.sign(triangle.diagonal())).T + 0.0
