"""BART's pair of files: NAME.hdr lists the dimensions, NAME.cfl holds complex64 in Fortran order."""

import math
from pathlib import Path

import numpy as np

from ptxdesign.errors import InputError
from ptxdesign.files.stored import Stored, Variable, require_size, shape_text
from ptxdesign.files.text import read_text


def open_bart(path: Path) -> Stored:
    header, data = partner(path, ".hdr"), partner(path, ".cfl")
    lines = [line.strip() for line in read_text(header, ascii_matters_only=True).splitlines() if line.strip()]
    if "# Dimensions" not in lines:
        raise InputError(f"{header}: it has no line '# Dimensions', so it is not a BART header. Export it again.")
    shape = tuple(int(word) for word in lines[lines.index("# Dimensions") + 1].split())
    while len(shape) > 4 and shape[-1] == 1:
        shape = shape[:-1]
    require_size(header, shape)
    if min(shape) < 1 or data.stat().st_size != 8 * math.prod(shape):
        raise InputError(
            f"{data}: it has {data.stat().st_size} bytes, but the header's {shape_text(shape)} needs "
            f"{8 * math.prod(shape)}. One of the two is truncated or damaged: copy both again."
        )
    variable = Variable(
        str(path), shape, np.dtype(np.complex64), lambda: np.fromfile(data, "<c8").reshape(shape, order="F")
    )
    return Stored(str(path), "BART", {"": variable})


def partner(path: Path, ending: str) -> Path:
    for candidate in (path, path.with_suffix(ending), path.with_suffix(ending.upper())):
        if candidate.suffix.lower() == ending and candidate.is_file():
            return candidate
    raise InputError(
        f"{path}: BART data is a pair of files, and {path.with_suffix(ending).name} is missing. Put it beside this one."
    )
