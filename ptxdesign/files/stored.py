"""What every array format is reduced to: named variables that are read only after their size is checked."""

import gzip
import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ptxdesign.errors import InputError, suggestion
from ptxdesign.sizes import MAX_ARRAY_VALUES


class Damaged(Exception):
    """Raised inside `reading` where a file contradicts itself or stops short. The text says how."""


# Other failures may come from a sound file that uses something we cannot read.
_PROOFS_OF_DAMAGE = (Damaged, EOFError, gzip.BadGzipFile, struct.error, zipfile.BadZipFile, zlib.error)


@contextmanager
def reading(path: object, kind: str) -> Iterator[None]:
    """Parsers fail in many ways. Callers see one, which calls the file damaged only if that is proven."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError as error:
        if str(path).rpartition(".")[0] in str(error):
            raise
        raise InputError(f"{path}: {error}") from error
    except PermissionError as error:
        raise InputError(f"{path}: no permission to read it. Change its permissions.") from error
    except Exception as error:
        detail = " ".join(str(error).split())[:120] or type(error).__name__
        if isinstance(error, _PROOFS_OF_DAMAGE):
            problem = f"is truncated or damaged ({detail}). Copy or export it again"
        elif isinstance(error, MemoryError):
            problem = "does not fit in memory. Save a smaller part of it"
        else:
            problem = f"could not be read ({detail}). If the program that wrote it can open it, save it again plainly"
        raise InputError(f"{path}: this {kind} file {problem}.") from error


def existing_file(path: Path) -> Path:
    with reading(path, "input"):
        if path.is_dir():
            raise InputError(f"{path}: this is a folder. Name a file in it.")
        if not path.is_file():
            raise InputError(f"{path}: no such file. Check the path.")
        if path.stat().st_size == 0:
            raise InputError(f"{path}: the file is empty. Copy or export it again.")
    return path


def require_size(label: object, shape: tuple[int, ...]) -> None:
    if math.prod(max(1, length) for length in shape) > MAX_ARRAY_VALUES:
        raise InputError(
            f"{label}: the array is {shape_text(shape)}, above the limit of {MAX_ARRAY_VALUES:,} values. "
            "Crop or downsample it. If it should be small, export it again."
        )


def shape_text(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape)) or "one number"


def squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)


@dataclass(frozen=True, eq=False)
class Variable:
    """`label` names it in messages, as FILE or FILE:NAME."""

    label: str
    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[], np.ndarray]

    @classmethod
    def of(cls, label: str, array: np.ndarray) -> "Variable":
        return cls(label, array.shape, array.dtype, lambda: array)

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    def read(self) -> np.ndarray:
        if self.dtype.kind == "O":
            raise InputError(
                f"{self.label}: it holds pickled Python objects, which are never loaded. Save a plain numeric array."
            )
        if self.dtype.kind not in "biufc":
            raise InputError(f"{self.label}: it holds {self.dtype} values, not numbers. Save a plain numeric array.")
        if 0 in self.shape:
            raise InputError(f"{self.label}: the array is empty ({shape_text(self.shape)}). Export it again.")
        require_size(self.label, self.shape)
        with reading(self.label, "array"):
            array = self.fetch()
            return array.astype(array.dtype.newbyteorder("="), copy=False)


@dataclass(frozen=True, eq=False)
class Stored:
    """One file's variables. A format that holds a single array calls it "".

    affine: to world mm, if the file places its voxels. voxel_mm: if it gives only their size.
    """

    name: str
    kind: str
    variables: dict[str, Variable]
    affine: np.ndarray | None = None
    voxel_mm: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)

    def named(self, name: str) -> Variable:
        if "" in self.variables:
            raise InputError(f"{self.name}: a {self.kind} file holds one array. Drop ':{name}'.")
        matches = [name] if name in self.variables else [key for key in self.variables if key.endswith(f".{name}")]
        if len(matches) != 1:
            raise InputError(f"{self.name}: it has no variable '{name}'. {suggestion(name, self.variables)}")
        return self.variables[matches[0]]

    def choose(self, name: str | None, flag: str, what: str, *tests: Callable[[Variable], bool]) -> Variable:
        """The named variable, or else the only one that is left when the tests are applied in turn."""
        if name is not None:
            return self.named(name)
        left = self.variables
        for number, test in enumerate(tests):
            if len(left) > 1:
                passing = {key: variable for key, variable in left.items() if test(variable)}
                left = passing if passing or number == 0 else left
        if len(left) == 1:
            return next(iter(left.values()))
        listed = ", ".join(f"{key} ({shape_text(v.shape)} {v.dtype})" for key, v in (left or self.variables).items())
        count = "several variables" if left else "no variable"
        raise InputError(
            f"{self.name}: {count} could be {what}: {listed or 'it holds no numbers'}. Pick one with {flag} FILE:NAME."
        )
