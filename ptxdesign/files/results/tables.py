"""Result tables as CSV that a spreadsheet opens safely."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def write_table(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    columns = list(dict.fromkeys(key for row in rows for key in row))
    cells = [columns, *([_cell(row.get(column)) for column in columns] for row in rows)]
    # Excel needs the byte-order mark to see UTF-8; other readers are spared it where it makes no difference.
    encoding = "utf-8" if all(str(cell).isascii() for line in cells for cell in line) else "utf-8-sig"
    with path.open("w", encoding=encoding, errors="replace", newline="") as file:
        csv.writer(file).writerows(cells)


def _cell(value: Any) -> Any:
    """Text that would be run as a formula gets an apostrophe, also after a ; or tab, where some locales split."""
    if not isinstance(value, str):
        return "" if value is None else value
    parts = " ".join(value.split()).split(";")
    return ";".join(f"'{part}" if part.lstrip(' "').startswith(_FORMULA_STARTS) else part for part in parts)
