"""All figures of a result, and report.html, which holds them."""

import base64
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader

from ptxdesign.placement.outcome import Design
from ptxdesign.pulse.outcome import PulseDesign
from ptxdesign.pulse.playback import Playback
from ptxdesign.pulse.waveform import Pulse
from ptxdesign.report.comparison import only_axes, plot_error_against_k, plot_side_by_side, plot_tradeoff
from ptxdesign.report.images import plot_excitation, plot_flip_angle
from ptxdesign.report.kspace import plot_kspace, plot_trajectory
from ptxdesign.report.style import new_figure, save_figure
from ptxdesign.report.verdict import design_lines, design_name
from ptxdesign.report.waveforms import plot_slice_profile, plot_waveforms
from ptxdesign.runtime import tracked


class Plot(NamedTuple):
    name: str
    heading: str
    draw: Callable[[Any], object]  # into a figure


def design_plots(design: Design) -> Iterator[Plot]:
    for subject, (suffix, whose) in enumerate(_subject_labels(design)):
        yield Plot(f"excitation{suffix}", f"Excitation{whose}", partial(plot_excitation, design, subject=subject))
    if design.K:
        yield Plot("kspace", "Placement", partial(plot_kspace, design))
    if isinstance(design, PulseDesign):
        yield from playback_plots(design.playback, design)


def playback_plots(playback: Playback, played: Pulse | PulseDesign) -> Iterator[Plot]:
    yield Plot("waveforms", "Waveforms", partial(plot_waveforms, playback.pulse))
    yield Plot("trajectory", "Trajectory", partial(plot_trajectory, played))
    for subject, (suffix, whose) in enumerate(_subject_labels(playback)):
        yield Plot(
            f"flip_angle{suffix}", f"Played flip angle{whose}", partial(plot_flip_angle, playback, subject=subject)
        )
    if playback.profile is not None:
        yield Plot("slice_profile", "Slice profile", partial(plot_slice_profile, playback))


def comparison_plots(designs: Sequence[Design]) -> list[Plot]:
    largest = list({design.solver: design for design in designs}.values())
    return [
        Plot("error_against_k", "Error against K", lambda figure: plot_error_against_k(designs, only_axes(figure))),
        Plot("side_by_side", "The largest K", partial(plot_side_by_side, largest)),
    ]


def tradeoff_plots(designs: Sequence[Design]) -> list[Plot]:
    return [Plot("tradeoff", "Error against energy", lambda figure: plot_tradeoff(designs, only_axes(figure)))]


def _subject_labels(result: Design | Playback) -> list[tuple[str, str]]:
    if len(result.patterns) == 1:
        return [("", "")]
    return [(f"-{n}" * (n > 1), f": {pattern.name}") for n, pattern in enumerate(result.patterns, 1)]


def write_plots(plots: Sequence[Plot], folder: Path, formats: Sequence[str], width: str) -> None:
    """A PNG of each, and the other formats asked for."""
    for plot in tracked(plots, "drawing", len(plots)):
        plot.draw(figure := new_figure(width))
        for ending in dict.fromkeys(["png", *formats]):
            save_figure(figure, folder / f"{plot.name}.{ending}")


def write_report(design: Design, folder: Path, formats: Sequence[str], width: str) -> None:
    plots = list(design_plots(design))
    write_plots(plots, folder, formats, width)
    template = Environment(loader=PackageLoader("ptxdesign.report", "."), autoescape=True).get_template("page.html")
    page = template.render(
        design=design,
        title=design_name(design),
        playback=design.playback if isinstance(design, PulseDesign) else None,
        lines=design_lines(design),
        record=design.record,
        narrow=width == "single",
        pictures=[
            (plot.heading, base64.b64encode((folder / f"{plot.name}.png").read_bytes()).decode()) for plot in plots
        ],
    )
    (folder / "report.html").write_text(page, encoding="utf-8", errors="replace")
