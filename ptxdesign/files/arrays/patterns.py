"""A pattern such as tx*.nii, which names one file a channel."""

import re
from pathlib import Path


def is_pattern(path: Path) -> bool:
    """A file that has such characters in its name is no pattern."""
    return bool(re.search(r"[*?]|\[.+\]", str(_split(path)[1])))


def matches(pattern: Path) -> list[Path]:
    """The files that match, in natural order: 2 before 10. Hidden files match only a pattern that starts with a dot."""
    folder, rest = _split(pattern)
    found = folder.glob(re.sub(r"\*+", "*", str(rest)))
    visible = (path for path in found if path.is_file() and (rest.name[0] == "." or path.name[0] != "."))
    return sorted(visible, key=_natural)


def _split(path: Path) -> tuple[Path, Path]:
    """The part that exists, which is taken literally, and the rest."""
    for folder in (path, *path.parents):
        try:
            if folder.exists():
                return folder, path.relative_to(folder)
        except OSError:  # no permission, or no valid name
            continue
    return path, Path()


def _natural(path: Path) -> tuple[list[int | str], str]:
    parts = re.split(r"([0-9]+)", str(path).lower())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], str(path)
