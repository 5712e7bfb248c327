"""Moves a volume from one voxel grid to another through their affines."""

import numpy as np

from ptxdesign.errors import InputError
from ptxdesign.physics.grid import VoxelGrid


def resample(volume: np.ndarray, source: VoxelGrid, target: VoxelGrid, label: str) -> np.ndarray:
    """Nearest neighbour for a boolean mask, else linear. What the source does not cover is False, or NaN."""
    from scipy.ndimage import map_coordinates

    transform = np.linalg.solve(source.affine, target.affine)
    places = (transform[:3, :3] @ np.indices(target.shape).reshape(3, -1) + transform[:3, 3:]).round(4)
    covered = ((places >= -0.5) & (places <= np.array(source.shape)[:, None] - 0.5)).all(0)
    if not covered.any():
        raise InputError(
            f"{label}: by their affines, its {source.shape} grid and the maps' {target.shape} grid do not overlap. "
            "Check that both are from one session and carry their geometry."
        )

    def sampled(values: np.ndarray, order: int) -> np.ndarray:
        return map_coordinates(values, places, order=order, mode="nearest")

    if volume.dtype == bool:
        return ((sampled(volume.astype(np.uint8), 0) > 0) & covered).reshape(target.shape)
    known = np.isfinite(volume)
    share = sampled(known.astype(float), 1)  # so that a NaN background does not eat into the edge
    total = sampled(np.where(known, volume, 0).astype(np.result_type(volume, float)), 1)
    return np.where(covered & (share >= 0.5), total / np.maximum(share, 0.5), np.nan).reshape(target.shape)
