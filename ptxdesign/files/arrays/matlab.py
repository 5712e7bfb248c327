"""MATLAB files: v4, v5 and v7.3.

A struct's fields appear as STRUCT.FIELD, and cells and the elements of a struct array as NAME[0], NAME[1] and so on,
in MATLAB's own (Fortran) order.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ptxdesign.errors import InputError
from ptxdesign.files.arrays.matlab_check import check_v4, check_v5, is_v4
from ptxdesign.files.stored import Damaged, Stored, Variable

_HDF5 = b"\x89HDF"
_DEEPEST = 8
# Longer cell arrays hold logs or tables rather than subjects, and each cell of a v7.3 file takes time to look at.
_MOST_CELLS = 2000

Named = Iterator[tuple[str, Variable]]


def is_matlab(head: bytes) -> bool:
    return head.startswith((b"MATLAB", _HDF5)) or head[124:128] in (b"\0\1IM", b"\1\0MI") or is_v4(head)


def open_matlab(path: Path) -> Stored:
    with path.open("rb") as file:
        head = file.read(516)
    if head.startswith(_HDF5):
        raise InputError(f"{path}: this is plain HDF5, whose axis order is unknown. Save it from MATLAB, or as .npz.")
    variables = _v73_variables(path) if head[512:] == _HDF5 else _older_variables(path, is_v4(head))
    return Stored(str(path), "MATLAB", dict(variables))


def _older_variables(path: Path, version_4: bool) -> Named:
    from scipy.io import loadmat

    def fields(name: str, value: Any) -> Named:
        if not isinstance(value, np.ndarray) or name.startswith("__"):
            return
        if value.dtype.kind in "biufc":
            yield name, Variable.of(f"{path}:{name}", value)
        elif value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                yield from fields(f"{name}.{field}", value.flat[0][field])
        elif (value.dtype.names or value.dtype.kind == "O") and value.size <= _MOST_CELLS:
            listed = value.ravel("F")
            for index in range(len(listed)):
                yield from fields(f"{name}[{index}]", listed[index : index + 1] if value.dtype.names else listed[index])

    with path.open("rb") as file:
        (check_v4 if version_4 else check_v5)(file, path)
        file.seek(0)
        contents = loadmat(file)
    for name, value in contents.items():
        yield from fields(name, value)


def _v73_variables(path: Path) -> Named:
    import h5py

    visited = set()

    def contents(name: str, item: Any, depth: int) -> Named:
        if isinstance(item, h5py.Dataset) and _holds_numbers(item):
            dtype = np.result_type(item.dtype["real"], np.complex64) if item.dtype.names else item.dtype
            yield name, Variable(f"{path}:{name}", item.shape[::-1], dtype, partial(_fetch_v73, path, item.ref))
            return
        if item.id in visited or depth > _DEEPEST:  # references may form a loop
            return
        visited.add(item.id)
        if isinstance(item, h5py.Dataset):
            for index, cell in enumerate(_referenced(item)):
                yield from contents(f"{name}[{index}]", cell, depth + 1)
        elif isinstance(item, h5py.Group) and "MATLAB_sparse" not in item.attrs:
            for field, member in _members(item):
                # A struct array stores each field as a list of references, which has no class of its own.
                elements = [] if "MATLAB_class" in member.attrs else _referenced(member)
                for index, element in enumerate(elements):
                    yield from contents(f"{name}[{index}].{field}", element, depth + 1)
                if not elements:
                    yield from contents(f"{name}.{field}", member, depth + 1)

    try:
        with h5py.File(path, "r") as file:
            for name, item in _members(file):
                yield from contents(name, item, 0)
    except OSError as error:
        if "truncated" in str(error):
            raise Damaged("it is shorter than its header says") from error
        raise


def _members(group: Any) -> list[tuple[str, Any]]:
    """Without links, which would read other files."""
    import h5py

    own = (key for key in group if not key.startswith("#") and isinstance(group.get(key, getlink=True), h5py.HardLink))
    return [(key, group[key]) for key in own]


def _referenced(item: Any) -> list[Any]:
    import h5py

    if not isinstance(item, h5py.Dataset) or h5py.check_ref_dtype(item.dtype) is not h5py.Reference:
        return []
    if item.size > _MOST_CELLS or item.external or item.is_virtual:
        return []
    return [item.file[reference] for reference in np.ravel(item[()])]  # the axes are stored reversed


def _fetch_v73(path: Path, reference: Any) -> np.ndarray:
    import h5py

    with h5py.File(path, "r") as file:
        values = np.asarray(file[reference][()]).T
    if not values.dtype.names:
        return values
    joined = values["real"].astype(np.result_type(values["real"].dtype, np.complex64))
    joined.imag = values["imag"]
    return joined


def _holds_numbers(dataset: Any) -> bool:
    numeric = dataset.dtype.names == ("real", "imag") or dataset.dtype.kind in "biufc"
    disguised = dataset.attrs.get("MATLAB_class") in (b"char", "char") or "MATLAB_empty" in dataset.attrs
    return numeric and not (disguised or dataset.external or dataset.is_virtual)
