"""MATLAB files, v5 and v7.3. A struct's fields appear as STRUCT.FIELD."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ptxdesign.errors import InputError
from ptxdesign.files.arrays.matlab_check import check_v5
from ptxdesign.files.stored import Damaged, Stored, Variable

_HDF5 = b"\x89HDF"
_DEEPEST = 8


def open_matlab(path: Path) -> Stored:
    with path.open("rb") as file:
        head = file.read(516)
    if head.startswith(_HDF5):
        raise InputError(f"{path}: this is plain HDF5, whose axis order is unknown. Save it from MATLAB, or as .npz.")
    variables = _v73_variables(path) if head[512:] == _HDF5 else _v5_variables(path)
    return Stored(str(path), "MATLAB", dict(variables))


def _v5_variables(path: Path) -> Iterator[tuple[str, Variable]]:
    from scipy.io import loadmat

    def fields(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
        if not isinstance(value, np.ndarray) or name.startswith("__"):
            return
        if value.dtype.kind in "biufc":
            yield name, Variable.of(f"{path}:{name}", value)
        elif value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                yield from fields(f"{name}.{field}", value.flat[0][field])

    with path.open("rb") as file:
        check_v5(file, path)
        file.seek(0)
        contents = loadmat(file)
    for name, value in contents.items():
        yield from fields(name, value)


def _v73_variables(path: Path) -> Iterator[tuple[str, Variable]]:
    import h5py

    def fetch(location: str) -> np.ndarray:
        with h5py.File(path, "r") as file:
            values = np.asarray(file[location][()]).T
        if not values.dtype.names:
            return values
        joined = values["real"].astype(np.result_type(values["real"].dtype, np.complex64))
        joined.imag = values["imag"]
        return joined

    def fields(group: Any, prefix: str) -> Iterator[tuple[str, Variable]]:
        for key in group:
            # Links and external storage would read other files.
            if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
                continue
            item, name = group[key], prefix + key
            if isinstance(item, h5py.Group):
                if name.count(".") < _DEEPEST and "MATLAB_sparse" not in item.attrs:
                    yield from fields(item, f"{name}.")
            elif _holds_numbers(item):
                dtype = np.result_type(item.dtype["real"], np.complex64) if item.dtype.names else item.dtype
                yield name, Variable(f"{path}:{name}", item.shape[::-1], dtype, partial(fetch, item.name))

    try:
        with h5py.File(path, "r") as file:
            yield from fields(file, "")
    except OSError as error:
        if "truncated" in str(error):
            raise Damaged("it is shorter than its header says") from error
        raise


def _holds_numbers(dataset: Any) -> bool:
    numeric = dataset.dtype.names == ("real", "imag") or dataset.dtype.kind in "biufc"
    disguised = dataset.attrs.get("MATLAB_class") in (b"char", "char") or "MATLAB_empty" in dataset.attrs
    return numeric and not (disguised or dataset.external or dataset.is_virtual)
