""".npy and .npz. Headers are read first, and pickles never."""

import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from ptxdesign.files.stored import Damaged, Stored, Variable


def open_npy(path: Path) -> Stored:
    return Stored(str(path), "NumPy", {"": _variable(str(path), lambda: path.open("rb"))})


def open_npz(path: Path) -> Stored:
    with zipfile.ZipFile(path) as archive:
        names = [member.removesuffix(".npy") for member in archive.namelist() if member.endswith(".npy")]
    variables = {name: _variable(f"{path}:{name}", partial(_member, path, f"{name}.npy")) for name in names}
    return Stored(str(path), "NumPy archive", variables)


@contextmanager
def _member(path: Path, member: str) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(path) as archive, archive.open(member) as file:
        yield file


def _variable(label: str, opener: Callable[[], AbstractContextManager[IO[bytes]]]) -> Variable:
    with opener() as file:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)

    def fetch() -> np.ndarray:
        with opener() as file:
            try:
                return npy.read_array(file, allow_pickle=False)
            except ValueError as error:  # the header was read already, so the data falls short of it
                raise Damaged(error) from error

    return Variable(label, shape, dtype, fetch)
