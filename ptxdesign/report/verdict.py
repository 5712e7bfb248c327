"""A design's headline figures in words, for the terminal and the page alike."""

from ptxdesign.placement.outcome import Design
from ptxdesign.pulse.outcome import PulseDesign
from ptxdesign.pulse.playback import Playback


def design_lines(design: Design) -> list[tuple[str, str]]:
    """Pairs of a label and its text."""
    fit, (K, P) = "magnitude" if design.magnitude else "complex", design.weights.shape
    lines = [
        ("Design", f"{design.solver}, K = {K}, {P} channels, {fit} fit, {design.seconds:.2f} s"),
        ("Error", f"NRMSE {design.nrmse:.2%} (ℓ2 {design.error_l2:.5g})"),
        ("Energy", f"‖weights‖² {design.energy:.4g} at ridge {design.ridge:g}"),
    ]
    if isinstance(design, PulseDesign):
        lines += playback_lines(design.playback, design.nrmse)
    left_out = design.record.left_out
    for number, pattern in enumerate(design.patterns if len(design.patterns) > 1 else ()):
        text = f"{pattern.name}: NRMSE {pattern.nrmse:.2%}"
        if left_out:
            text += f"; {left_out[number]['nrmse']:.2%} when left out of the design"
        lines.append((f"Subject {number + 1}", text))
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
