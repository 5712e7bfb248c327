"""How the user hears what happened to other files in a results folder. It imports nothing heavy."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_collected: ContextVar[list[str] | None] = ContextVar("folder_remarks", default=None)


class FolderWarning(UserWarning):
    """A file that ptxdesign did not write was in the way and has a new name, or could be taken for a result."""


def tell(remark: str) -> None:
    if (collected := _collected.get()) is None:
        warnings.warn(remark, FolderWarning, stacklevel=4)
    else:
        collected.append(remark)


@contextmanager
def folder_remarks() -> Iterator[list[str]]:
    """Inside this block remarks go into the list, and raise no warning."""
    token = _collected.set(remarks := list[str]())
    try:
        yield remarks
    finally:
        _collected.reset(token)
