"""The JSON file that BIDS and dcm2niix put beside an image, under the same name."""

import json
import math
from pathlib import Path
from typing import Any

from ptxdesign.errors import InputError
from ptxdesign.files.stored import Sidecar
from ptxdesign.files.text import read_text

_IMAGE_ENDINGS = (".nii", ".hdr", ".img", ".npy", ".cfl")  # those with one array, which a unit can belong to
_NO_UNIT = ("", "arbitrary", "a.u.", "au", "n/a", "none", "unknown")


def sidecar_path(image: Path) -> Path | None:
    bare = image.with_suffix("") if image.suffix.lower() == ".gz" else image
    if bare.suffix.lower() not in _IMAGE_ENDINGS:
        return None
    return next((path for path in map(bare.with_suffix, (".json", ".JSON")) if path.is_file()), None)


def read_sidecar(image: Path) -> Sidecar:
    """An empty one if the image has none."""
    if (path := sidecar_path(image)) is None:
        return Sidecar()
    try:
        pairs = json.loads(read_text(path, ascii_matters_only=True), object_pairs_hook=tuple, strict=False)
    except json.JSONDecodeError as error:
        return Sidecar(str(path), fault=f"{path}: line {error.lineno} is not valid JSON ({error.msg})")
    except (InputError, ValueError, RecursionError):
        return Sidecar(str(path), fault=f"{path}: it is empty, or cannot be read as JSON")
    if not isinstance(pairs, tuple):
        return Sidecar(str(path), fault=f"{path}: it is not a JSON object")

    def stated(*keys: str) -> list[Any]:
        return [value for key, value in pairs if key.strip().lower() in keys and value is not None]

    units = {str(value).strip() for value in stated("units", "unit") if str(value).strip().lower() not in _NO_UNIT}
    if len(units) > 1:
        return Sidecar(str(path), fault=f"{path}: it gives several Units ({', '.join(sorted(units))})")
    if any("\ufffd" in text for text in units):
        return Sidecar(str(path), fault=f"{path}: its Units are in a legacy code page, and JSON must be UTF-8")
    fields = filter(None, map(_positive_number, stated("magneticfieldstrength")))
    return Sidecar(str(path), next(iter(units), None), next(fields, None))


def _positive_number(value: Any) -> float | None:
    try:
        number = float(str(value))
    except ValueError:
        return None
    return number if 0 < number < math.inf else None
