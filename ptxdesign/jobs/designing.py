"""The main job: from maps and a target to a design, and to a pulse if one is asked for."""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

from ptxdesign.errors import ConvergenceWarning, InputError, LimitError, require_integer, require_number
from ptxdesign.jobs.cautions import design_warnings
from ptxdesign.jobs.exporting import settle_exports
from ptxdesign.jobs.inputs import Loaded, goal_of, load, scanner_of
from ptxdesign.jobs.options import LIMITS, PULSE, Options, flag, names_in
from ptxdesign.jobs.provenance import command_line, plain, provenance
from ptxdesign.jobs.saving import check_output
from ptxdesign.placement.outcome import Design, describe
from ptxdesign.placement.problem import DesignProblem
from ptxdesign.pulse.builder import PulseBuilder
from ptxdesign.pulse.outcome import PulseDesign
from ptxdesign.pulse.playback import play
from ptxdesign.pulse.request import PulseRequest
from ptxdesign.record import LeftOut
from ptxdesign.runtime import one_blas_thread, tracked
from ptxdesign.sizes import MAX_K

_LARGEST_SEARCHED_K = 30
_PROBES = (1, 2, 3, 4, 5, 6, 8, 11, 15, 21, _LARGEST_SEARCHED_K)


def run_design(options: Options) -> Design:
    _check(options)
    goal = goal_of(options)
    with one_blas_thread(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        loaded = load(options)
        request = _pulse_request(options, loaded)
        started = time.perf_counter()
        problem = DesignProblem(loaded.subjects, goal)
        if options.max_nrmse is None:
            result = _designer(problem, request)(options.K)
        else:
            result = _smallest_that_meets(options.max_nrmse, problem, request)
        seconds = time.perf_counter() - started
        of_exports: list[str] = []
        if request is not None and isinstance(result, PulseDesign):
            result, of_exports = settle_exports(result, loaded.subjects, request)
        leave_out = len(loaded.subjects) > 1 and not options.no_leave_one_out
        left_out = _left_out(problem, request, result.K) if leave_out else []
    for warning in caught:
        warnings.warn(warning.message, stacklevel=3)

    made = provenance(options)
    used: dict[str, Any] = {
        "magnitude": goal.magnitude,
        "grid": int(problem.grid.size),
        "fov_mm": float(problem.grid.fov_mm),
    }
    if request is not None:
        used |= {"b1_units": request.b1_units, **plain(request.scanner)}
    record = replace(
        made,
        settings=made.settings | used,
        command=command_line(options),
        notes=loaded.notes,
        left_out=left_out,
        warnings=[
            *loaded.warnings,
            *design_warnings(result, options.K or result.K),
            *of_exports,
            *(str(warning.message) for warning in caught if warning.category is ConvergenceWarning),
        ],
    )
    return replace(result, seconds=seconds, record=record)


def _check(options: Options) -> None:
    if (options.K is None) == (options.max_nrmse is None):
        raise InputError("Give either --K (the number of locations) or --max-nrmse, and not both.")
    require_integer("--K", options.K, 1, MAX_K)
    require_number("--max-nrmse", options.max_nrmse)
    if options.max_nrmse is not None and options.max_nrmse >= 1:
        raise InputError(f"--max-nrmse is {options.max_nrmse:g}, but it is a fraction. Give 0.05 for 5%.")
    if options.pulse is None:
        for name in options.changed():
            if name in names_in(PULSE, LIMITS, without=("b1_units", "scanner")):
                raise InputError(
                    f"{flag(name)} has no effect without waveforms. Add --pulse spokes or --pulse kt-points."
                )
    elif options.flip_deg is None:
        raise InputError("--pulse needs the flip angle. Give --flip-deg.")
    check_output(options)


def _pulse_request(options: Options, loaded: Loaded) -> PulseRequest | None:
    scanner = scanner_of(options)
    if options.pulse is None:
        return None
    if uncovered := [subject.name for subject in loaded.subjects if subject.vops is None and options.vops is not None]:
        raise InputError(
            f"{uncovered[0]} has no VOPs, though other subjects do. Give VOPs for each, or one set for all."
        )
    return PulseRequest(
        scanner=scanner,
        b1_units=loaded.b1_units,
        kind=options.pulse,
        **options.pick("tr_ms", "flip_deg", "slice_mm", "subpulse_us", "time_bandwidth", "flyback"),
    )


def _designer(problem: DesignProblem, request: PulseRequest | None) -> Callable[[int], Design]:
    if request is not None:
        return PulseBuilder(problem, request).build
    return lambda K: describe(problem, problem.place([K])[0])


def _error(result: Design) -> float:
    return result.playback.nrmse if isinstance(result, PulseDesign) else result.nrmse


def _smallest_that_meets(max_nrmse: float, problem: DesignProblem, request: PulseRequest | None) -> Design:
    """Where one run gives every K, look at all. Otherwise probe upward and bisect, since error falls with K."""
    designer, failures, results = _designer(problem, request), [], []

    @cache
    def attempt(K: int) -> Design | None:
        try:
            results.append(designer(K))
        except LimitError as failure:  # more sub-pulses may reach the flip angle that fewer cannot
            failures.append(failure)
            return None
        return results[-1] if _error(results[-1]) <= max_nrmse else None

    if request is None and problem.goal.solver != "refined" and not problem.goal.magnitude:
        results = [describe(problem, placement) for placement in problem.place(range(1, _LARGEST_SEARCHED_K + 1))]
        found = next((result for result in results if result.nrmse <= max_nrmse), None)
    else:
        low, high = 0, _LARGEST_SEARCHED_K
        for K in tracked(_PROBES, "searching for K", len(_PROBES)):
            if attempt(K):
                high = K
                break
            low = K
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if attempt(middle) else (middle, high)
        found = attempt(high)
    if found is not None:
        return found
    if not results:
        raise failures[0]
    best = min(results, key=_error)
    raise LimitError(
        f"No K up to {_LARGEST_SEARCHED_K} meets --max-nrmse {max_nrmse:g}: "
        f"the best is {_error(best):.4f}, at K = {best.K}. Allow more error, or use a lower --ridge or a larger --grid."
    )


def _left_out(problem: DesignProblem, request: PulseRequest | None, K: int) -> list[LeftOut]:
    """Each subject's error under the design made for all the others."""
    goal = replace(problem.goal, grid=problem.grid.size, fov_mm=problem.grid.fov_mm)
    entries: list[LeftOut] = []
    for subject in tracked(problem.subjects, "leaving each subject out", len(problem.subjects)):
        others = DesignProblem([other for other in problem.subjects if other is not subject], goal)
        if request is None:
            excitation = subject.excitation(*others.in_world(others.place([K])[0]))
            entries.append({"name": subject.name, "nrmse": subject.nrmse(excitation, goal.magnitude)})
        else:
            pulse = PulseBuilder(others, request).build(K, for_export=False).pulse
            playback = play(pulse, [subject], request, goal.magnitude)
            entries.append({"name": subject.name, "nrmse": playback.nrmse, "local_sar": playback.usage.sar.value})
    return entries
