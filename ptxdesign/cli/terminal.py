"""What a command shows: progress, summaries, and one message for a failure."""

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import wraps
from typing import Any

import typer

from ptxdesign.errors import ConvergenceWarning, InputError, LimitError
from ptxdesign.record import Record
from ptxdesign.runtime import progress_to

BAD_INPUT, NOT_MET = 2, 3


def say(text: object, *, error: bool = False) -> None:
    """A file's name may hold anything, so control characters are shown as ? and never obeyed."""
    print(
        "".join(letter if letter.isprintable() else "?" for letter in str(text)),
        file=sys.stderr if error else sys.stdout,
    )


def show(record: Record, lines: Iterable[tuple[str, object]]) -> None:
    for label, text in (
        *(("Read", note) for note in record.notes),
        *lines,
        *(("Warning", w) for w in record.warnings),
    ):
        say(f"{label:<10}{text}")


def show_family(designs: Sequence[Any], folder: object) -> None:
    rows = [(d.solver, f"K = {d.K:<4}NRMSE {d.nrmse:<8.2%}energy {d.energy:<11.4g}ridge {d.ridge:g}") for d in designs]
    show(designs[0].record, [*rows, ("Wrote", folder)])


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    @wraps(command)
    def run(**arguments: Any) -> None:
        try:
            command(**arguments)
        except (InputError, LimitError) as error:
            say(f"Error: {error}", error=True)
            raise typer.Exit(BAD_INPUT if isinstance(error, InputError) else NOT_MET) from None
        except MemoryError:
            say(
                "Error: this computer has too little memory for the job. Use a mask, coarser maps or a smaller K.",
                error=True,
            )
            raise typer.Exit(BAD_INPUT) from None

    return run


@contextmanager
def working(*, summary_warns: bool = False) -> Iterator[None]:
    """Progress bars on a terminal, and nothing elsewhere."""
    with warnings.catch_warnings():
        if summary_warns:
            warnings.simplefilter("ignore", ConvergenceWarning)
        if not sys.stderr.isatty():
            yield
            return
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as progress:
            bars: dict[str, Any] = {}
            progress.add_task("working", total=None)

            def update(label: str, done: int, total: int) -> None:
                if label not in bars:
                    bars[label] = progress.add_task(label)
                progress.update(bars[label], completed=done, total=total, visible=done < total)

            with progress_to(update):
                yield
