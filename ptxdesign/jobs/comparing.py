"""Families of designs: solvers over a range of K, and the trade between error and RF energy."""

import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ptxdesign.errors import InputError, require_integer
from ptxdesign.files.results.output import publish
from ptxdesign.files.results.tables import write_table
from ptxdesign.jobs.destination import FIGURE_ENDINGS, check_destination, check_figures, input_paths
from ptxdesign.jobs.inputs import goal_of, load
from ptxdesign.jobs.options import Options
from ptxdesign.placement.outcome import Design, describe
from ptxdesign.placement.problem import DesignProblem, Goal
from ptxdesign.record import Record
from ptxdesign.runtime import one_blas_thread, tracked
from ptxdesign.sizes import MAX_K
from ptxdesign.version import __version__

DEFAULT_SOLVERS = ("fourier", "mp", "omp", "lsmp", "newton", "refined")
DEFAULT_RIDGES = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
_FIGURES = {"compare": f"(error_against_k|side_by_side){FIGURE_ENDINGS}", "tradeoff": f"tradeoff{FIGURE_ENDINGS}"}


def run_comparison(options: Options, solvers: Sequence[str]) -> list[Design]:
    names = [solvers] if isinstance(solvers, str) else dict.fromkeys(solvers)
    return _family(options, [replace(goal_of(options), solver=name) for name in names], "compare")


def run_tradeoff(options: Options, ridges: Sequence[float]) -> list[Design]:
    return _family(
        options,
        sorted((replace(goal_of(options), ridge=ridge) for ridge in ridges), key=lambda goal: goal.ridge),
        "tradeoff",
    )


def _family(options: Options, goals: list[Goal], name: str) -> list[Design]:
    counts = [] if options.K is None else list(options.K) if np.iterable(options.K) else [options.K]
    if not counts or not goals:
        raise InputError("There is nothing to compare. Give --K, and at least one solver or ridge.")
    for K in counts:
        require_integer("--K", K, 1, MAX_K)
    check_destination(options, "" if options.no_report else _FIGURES[name], owned=_FIGURES[name])
    designs = []
    with one_blas_thread():
        loaded = load(options)
        record = Record(version=__version__, notes=loaded.notes, warnings=loaded.warnings)
        for goal in tracked(goals, "designs", len(goals)):
            started, problem = time.perf_counter(), DesignProblem(loaded.subjects, goal)
            placements = problem.place(sorted(set(counts)))
            seconds = time.perf_counter() - started
            designs += [
                replace(describe(problem, placement), seconds=seconds, record=record) for placement in placements
            ]
    return designs


def _table_rows(designs: Sequence[Design]) -> list[dict[str, Any]]:
    columns = ("solver", "K", "ridge", "nrmse", "error_l2", "energy", "objective", "seconds")
    return [{column: getattr(design, column) for column in columns} for design in designs]


def save_family(designs: Sequence[Design], options: Options, name: str) -> Path:
    """`name` is "compare" or "tradeoff"."""

    def write(folder: Path) -> None:
        write_table(folder / f"{name}.csv", _table_rows(designs))
        if not options.no_report:
            from ptxdesign.report.page import comparison_plots, tradeoff_plots, write_plots

            plots = (comparison_plots if name == "compare" else tradeoff_plots)(designs)
            write_plots(plots, folder, check_figures(options.formats, options.width), options.width)

    return publish(options.out, f"ptxdesign-{name}", write, _FIGURES[name], inputs=input_paths(options))
