"""A design's headline figures in words, for the terminal and the page alike."""

from ptxdesign.placement.outcome import Design
from ptxdesign.pulse.outcome import PulseDesign
from ptxdesign.pulse.playback import Playback


def design_name(design: Design) -> str:
    return f"{design.solver}, K = {design.K}" if design.K else "free waveforms"


def design_lines(design: Design) -> list[tuple[str, str]]:
    """Pairs of a label and its text."""
    fit, P = "magnitude" if design.magnitude else "complex", design.weights.shape[1]
    lines = [
        ("Design", f"{design_name(design)}, {P} channels, {fit} fit, {design.seconds:.2f} s"),
        ("Error", f"NRMSE {design.nrmse:.2%} (ℓ2 {design.error_l2:.5g})"),
    ]
    if design.K:
        lines.append(("Energy", f"‖weights‖² {design.energy:.4g} at ridge {design.ridge:g}"))
    if isinstance(design, PulseDesign):
        lines += playback_lines(design.playback, design.nrmse) + _band_lines(design)
    left_out = design.record.left_out
    for number, pattern in enumerate(design.patterns if len(design.patterns) > 1 else ()):
        text = f"{pattern.name}: NRMSE {pattern.nrmse:.2%}"
        if left_out:
            text += f"; {left_out[number]['nrmse']:.2%} when left out of the design"
        lines.append((f"Subject {number + 1}", text))
    return lines


def _band_lines(design: PulseDesign) -> list[tuple[str, str]]:
    lines = []
    if worst := design.worst_band("pass"):
        passed = [band for band in design.bands if band.role == "pass"]
        low, high = min(band.min_flip_deg for band in passed), max(band.max_flip_deg for band in passed)
        text = f"NRMSE {worst.nrmse:.2%} at its worst ({worst.offset_hz:+g} Hz); flip angle {low:.3g}° to {high:.3g}°"
        lines.append(("Pass band", text))
    if worst := design.worst_band("stop"):
        high = max(band.max_flip_deg for band in design.bands if band.role == "stop")
        text = f"{worst.rms_flip_deg:.3g}° RMS at its worst ({worst.offset_hz:+g} Hz); no voxel above {high:.3g}°"
        lines.append(("Stop band", text))
    return lines


def playback_lines(playback: Playback, predicted: float | None = None) -> list[tuple[str, str]]:
    beside = "" if predicted is None else f" (predicted {predicted:.2%})"
    flips = playback.flip_deg
    return [
        (
            "Played",
            f"NRMSE {playback.nrmse:.2%}{beside}; flip angle {flips.mean():.3g}° mean, {flips.min():.3g}° to "
            f"{flips.max():.3g}°",
        ),
        ("Duration", f"{1000 * playback.pulse.duration:.2f} ms"),
    ]
