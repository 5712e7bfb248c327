"""Design parallel-transmit RF pulses. See docs/api.md. Names load on first use, so that the command starts quickly."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ptxdesign.errors import ConvergenceWarning, InputError, LimitError
from ptxdesign.version import __version__

if TYPE_CHECKING:
    from ptxdesign.files.pulses import load_pulse
    from ptxdesign.files.results.remarks import FolderWarning
    from ptxdesign.files.scanner.scanner_toml import load_scanner
    from ptxdesign.files.subject.maps import load_maps
    from ptxdesign.jobs.api import compare, design, inspect, simulate, tradeoff
    from ptxdesign.jobs.batching import batch
    from ptxdesign.jobs.calibration_api import calibrate, calibration_pulse
    from ptxdesign.jobs.embedding import pulseq_events, pulseq_label_reset
    from ptxdesign.jobs.examples import write_examples
    from ptxdesign.jobs.saving import load_design, redraw, save
    from ptxdesign.physics.subject import CoilMaps
    from ptxdesign.placement.outcome import Design
    from ptxdesign.pulse.calibration.outcome import Calibration
    from ptxdesign.pulse.calibration.probe import CalibrationPulse
    from ptxdesign.pulse.outcome import PulseDesign
    from ptxdesign.pulse.playback import Playback
    from ptxdesign.pulse.scanner import Scanner
    from ptxdesign.pulse.stack.outcome import StackDesign, StackPlayback
    from ptxdesign.pulse.waveform import Pulse
    from ptxdesign.sparse import Result, lambda_max, solve

_HOMES = {
    "Calibration": "pulse.calibration.outcome",
    "CalibrationPulse": "pulse.calibration.probe",
    "CoilMaps": "physics.subject",
    "Design": "placement.outcome",
    "FolderWarning": "files.results.remarks",
    "Playback": "pulse.playback",
    "Pulse": "pulse.waveform",
    "PulseDesign": "pulse.outcome",
    "Result": "sparse",
    "Scanner": "pulse.scanner",
    "StackDesign": "pulse.stack.outcome",
    "StackPlayback": "pulse.stack.outcome",
    "batch": "jobs.batching",
    "calibrate": "jobs.calibration_api",
    "calibration_pulse": "jobs.calibration_api",
    "compare": "jobs.api",
    "design": "jobs.api",
    "inspect": "jobs.api",
    "lambda_max": "sparse",
    "load_design": "jobs.saving",
    "load_maps": "files.subject.maps",
    "load_pulse": "files.pulses",
    "load_scanner": "files.scanner.scanner_toml",
    "pulseq_events": "jobs.embedding",
    "pulseq_label_reset": "jobs.embedding",
    "redraw": "jobs.saving",
    "save": "jobs.saving",
    "simulate": "jobs.api",
    "solve": "sparse",
    "tradeoff": "jobs.api",
    "write_examples": "jobs.examples",
}
__all__ = [
    "Calibration",
    "CalibrationPulse",
    "CoilMaps",
    "ConvergenceWarning",
    "Design",
    "FolderWarning",
    "InputError",
    "LimitError",
    "Playback",
    "Pulse",
    "PulseDesign",
    "Result",
    "Scanner",
    "StackDesign",
    "StackPlayback",
    "__version__",
    "batch",
    "calibrate",
    "calibration_pulse",
    "compare",
    "design",
    "inspect",
    "lambda_max",
    "load_design",
    "load_maps",
    "load_pulse",
    "load_scanner",
    "pulseq_events",
    "pulseq_label_reset",
    "redraw",
    "save",
    "simulate",
    "solve",
    "tradeoff",
    "write_examples",
]


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in ("physics", "report"):
            return import_module(f"ptxdesign.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'ptxdesign' has no attribute '{name}'")
        return getattr(import_module(f"ptxdesign.{_HOMES[name]}"), name)
