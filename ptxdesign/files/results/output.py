"""Writes a set of results so that a failed or interrupted run leaves earlier ones whole."""

import itertools
import json
import os
import re
import shutil
import signal
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ptxdesign.errors import InputError

Folder = str | os.PathLike[str]


def require_writable(out: Folder | None) -> None:
    """Fail before the work rather than after it."""
    folder = Path(out or ".").absolute()
    nearest = next(place for place in (folder, *folder.parents) if os.path.lexists(place))
    if not nearest.is_dir():
        raise InputError(f"{nearest}: this is a file, so results cannot go in it. Give a folder with --out.")
    if not os.access(nearest, os.W_OK):
        raise InputError(f"{nearest}: no permission to write there. Give another folder with --out.")


def publish(out: Folder | None, default_name: str, write: Callable[[Path], None], owned: str = "") -> Path:
    """Let `write` fill a scratch folder, then move its files into `out`, or into a new numbered folder.

    Files whose names match the pattern `owned` are removed first, so that no stale pulse lies beside a new design.
    """
    require_writable(out)
    folder, created = Path(out or default_name), False
    try:
        if out is None:
            folder, created = _new_folder(default_name), True
        elif not folder.is_dir():
            folder.mkdir(parents=True)
            created = True
        scratch = Path(tempfile.mkdtemp(prefix=".writing-", dir=folder))
        try:
            write(scratch)
            _move_in(scratch, folder, owned)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write there ({error.strerror or error}). Free space, or give another --out."
        ) from error
    finally:
        if created:
            with suppress(OSError):
                folder.rmdir()  # succeeds only if nothing was published
    return folder


def _new_folder(name: str) -> Path:
    for number in itertools.count(1):
        with suppress(FileExistsError):
            (folder := Path(f"{name}-{number:03}")).mkdir()
            break
    return folder


def _move_in(scratch: Path, folder: Path, owned: str) -> None:
    names = sorted(path.relative_to(scratch) for path in scratch.rglob("*") if path.is_file())
    for name in names:
        if (folder / name).is_dir():
            raise InputError(f"{folder / name}: a folder is in the way. Move it, or give another --out.")
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
    with _uninterrupted():
        for stale in folder.iterdir():
            if re.fullmatch(owned, stale.name) and stale.is_file() and Path(stale.name) not in names:
                stale.unlink()
        for name in sorted(names, key=lambda name: name.suffix == ".json"):  # a summary marks a whole set
            (scratch / name).replace(folder / name)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C and termination until the block is over."""
    held: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    handlers = {number: signal.signal(number, lambda arrived, _: held.append(arrived)) for number in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for arrived in held:
            signal.raise_signal(arrived)


def as_json(contents: Any) -> str:
    return json.dumps(contents, indent=2, default=lambda numpy_value: numpy_value.tolist())


def write_json(path: Path, contents: Any) -> None:
    path.write_text(as_json(contents) + "\n", encoding="utf-8")
