"""NIfTI-1 and NIfTI-2. nibabel parses the header, with its silent repairs turned off."""

import gzip
import io
import math
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ptxdesign.errors import InputError
from ptxdesign.files.stored import Damaged, Stored, Variable, require_size

_GZIP = b"\x1f\x8b"
_MM_PER_UNIT = {1: 1000.0, 2: 1.0, 3: 0.001}
_PLAUSIBLE_VOXEL_MM = (0.05, 200.0)


def is_nifti(head: bytes) -> bool:
    if head.startswith(_GZIP):
        try:
            head = zlib.decompressobj(31).decompress(head, 600)
        except zlib.error:
            return False
        if len(head) < 348:  # too little unpacked to tell
            return True
    return head[344:347] == b"n+1" or head[4:7] == b"n+2"


def open_nifti(path: Path) -> Stored:
    import nibabel as nib

    with _opened(path) as file:
        head = file.read(540)
    header: Any = (
        nib.Nifti2Header(head, check=False) if head[4:7] == b"n+2" else nib.Nifti1Header(head[:348], check=False)
    )
    shape, dtype = tuple(map(int, header.get_data_shape())), header.get_data_dtype()
    require_size(path, shape)
    offset, (slope, intercept) = int(header["vox_offset"]), header.get_slope_inter()
    if min(shape) < 0 or offset < 348:
        raise Damaged("impossible sizes in the header")

    def fetch() -> np.ndarray:
        size = math.prod(shape) * dtype.itemsize
        with _opened(path) as file:
            file.seek(offset)
            data = file.read(size)
            file.read(2**20)  # reaching the end makes gzip verify its checksum
        if len(data) < size:
            raise Damaged(f"{len(data)} of {size} data bytes are there")
        values = np.frombuffer(data, dtype).reshape(shape, order="F")
        return values if slope is None or (slope, intercept) == (1, 0) else values * float(slope) + (intercept or 0)

    unit = _MM_PER_UNIT.get(int(header["xyzt_units"]) % 8)
    notes = [] if unit else [f"{path}: no spatial unit is stated, so NIfTI's usual mm applies"]
    variables = {"": Variable(str(path), shape, dtype.newbyteorder("="), fetch)}
    if not (header["sform_code"] > 0 or header["qform_code"] > 0):
        voxel_mm = np.array(header["pixdim"][1:4], float) * (unit or 1)
        return Stored(str(path), "NIfTI", variables, voxel_mm=voxel_mm if unit else None)
    if header["pixdim"][0] == 0:  # the standard reads this as 1
        header["pixdim"][0] = 1
    affine = np.array(header.get_sform() if header["sform_code"] > 0 else header.get_qform(), float)
    affine[:3] *= unit or 1
    return Stored(str(path), "NIfTI", variables, affine, notes=notes)


def require_sound_affine(name: str, affine: np.ndarray) -> None:
    sizes = np.linalg.norm(affine[:3, :3], axis=0) if affine.shape == (4, 4) else np.zeros(3)
    if not (np.isfinite(affine).all() and sizes.all() and abs(np.linalg.det(affine[:3, :3] / sizes)) > 1e-3):
        raise InputError(
            f"{name}: the affine is singular, so voxels have no position. Export it again with its geometry."
        )
    if not _PLAUSIBLE_VOXEL_MM[0] <= np.median(sizes) <= _PLAUSIBLE_VOXEL_MM[1]:
        raise InputError(
            f"{name}: voxels of {np.median(sizes):.3g} mm are not plausible. Check the unit: sizes are given in mm, "
            "and a NIfTI header in metres must say so."
        )


def _opened(path: Path) -> io.BufferedIOBase:
    with path.open("rb") as file:
        compressed = file.read(2) == _GZIP
    return gzip.open(path) if compressed else path.open("rb")


def write_nifti(path: Path, values: np.ndarray, affine: np.ndarray, description: str) -> None:
    import nibabel as nib

    image = nib.Nifti1Image(values, affine)
    image.header.set_xyzt_units("mm")
    image.header["descrip"] = description.encode()
    nib.save(image, path)
