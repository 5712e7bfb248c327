"""Our own .npz files: plain arrays, a format version, and no pickles."""

from pathlib import Path
from typing import Any

import numpy as np

from ptxdesign.errors import InputError
from ptxdesign.files.numpy_files import open_npz
from ptxdesign.files.stored import existing_file, require_size

FORMAT_VERSION = 1


def write_archive(path: Path, arrays: dict[str, Any]) -> None:
    np.savez_compressed(
        path, format_version=FORMAT_VERSION, **{key: value for key, value in arrays.items() if value is not None}
    )


def read_archive(
    path: Path, needed: tuple[str, ...], what: str, may_be_empty: tuple[str, ...] = ()
) -> dict[str, np.ndarray]:
    """Call it inside `reading`."""
    variables = open_npz(existing_file(path)).variables
    version = int(variables["format_version"].read()) if "format_version" in variables else FORMAT_VERSION
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: its format is version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade ptxdesign."
        )
    if missing := [name for name in needed if name not in variables]:
        raise InputError(f"{path}: it has no '{missing[0]}', so it is not a saved {what}. Give {what}.npz.")
    arrays = {}
    for name, variable in variables.items():
        if variable.dtype.kind == "U":
            require_size(variable.label, (*variable.shape, variable.dtype.itemsize))
            arrays[name] = variable.fetch()
        elif name in may_be_empty and 0 in variable.shape:
            arrays[name] = np.zeros(variable.shape, variable.dtype)
        else:
            arrays[name] = variable.read()
    return arrays
