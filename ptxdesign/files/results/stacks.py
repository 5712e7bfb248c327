"""A stack's design.npz, and the pulse files beside it."""

import json
import re
from pathlib import Path

from ptxdesign.errors import InputError
from ptxdesign.files.results.archive import read_archive
from ptxdesign.files.stored import reading


def pulse_files(folder: Path) -> list[Path]:
    """The excitations of the stack in a folder, in order, or none if it holds no stack."""
    if (design := folder / "design.npz").is_file():
        with reading(design, "design"):
            details = json.loads(str(read_archive(design, ("details",), "design", ("k", "weights"))["details"]))
            count = len(details["played"]["excitations"]) if "stack" in details else 0
    else:
        names = (re.fullmatch(r"pulse-(\d{2,4})\.npz", path.name) for path in folder.iterdir())
        count = max((int(name[1]) + 1 for name in names if name), default=0)
    files = [folder / f"pulse-{number:02d}.npz" for number in range(count)]
    if missing := [file.name for file in files if not file.is_file()]:
        raise InputError(
            f"{folder}: {missing[0]} is missing ({len(missing)} of the stack's {count} excitations), so the SAR of "
            "a TR cannot be added up. Put it back, or design the stack again."
        )
    return files
