"""Maps of the excitation, the played flip angle and the coil channels."""

import numpy as np
from matplotlib.figure import FigureBase

from ptxdesign.physics.subject import Subject
from ptxdesign.placement.outcome import Design, Pattern
from ptxdesign.pulse.playback import Playback
from ptxdesign.report.style import BLUE, VERMILION, is_narrow, new_figure, set_aspect, styled
from ptxdesign.report.verdict import design_name
from ptxdesign.report.views import Layer, Views


def views_of(pattern: Pattern) -> Views:
    return Views(pattern.grid, pattern.mask, np.abs(pattern.target))


def error_of(pattern: Pattern, magnitude: bool) -> np.ndarray:
    return (
        np.abs(pattern.excitation) - np.abs(pattern.target)
        if magnitude
        else np.abs(pattern.excitation - pattern.target)
    )


@styled()
def plot_excitation(design: Design, figure: FigureBase | None = None, *, subject: int = 0) -> FigureBase:
    """Magnitude and phase of the excitation, beside the target and the error."""
    figure, pattern = figure or new_figure(), design.patterns[subject]
    peak = max(np.abs(pattern.target).max(), np.abs(pattern.excitation).max())
    error = error_of(pattern, design.magnitude)
    largest = np.abs(error).max() or 1
    layers = [
        Layer("Target", np.abs(pattern.target), "|d| (target units)", "viridis", (0, peak)),
        Layer("Excitation", np.abs(pattern.excitation), "|m| (target units)", "viridis", (0, peak)),
        Layer("Error", error, "|m| − |d|", "RdBu_r", (-largest, largest))
        if design.magnitude
        else Layer("Error", error, "|m − d|", "magma", (0, largest)),
        *([] if design.magnitude else [Layer.phase("Target phase", pattern.target)]),
        Layer.phase("Excitation phase", pattern.excitation),
    ]
    views = views_of(pattern)
    if len(views.normals) == 3:
        set_aspect(figure, (0.52 if is_narrow(figure) else 0.28) * len(layers))
        for layer, row in zip(layers, figure.subplots(len(layers), 3), strict=True):
            _three_views(views, layer, row, is_narrow(figure))
    else:
        columns = 2 if design.magnitude or is_narrow(figure) else 3
        if columns == 2 and not design.magnitude:
            layers.append(layers.pop(2))
        rows, normal = -(-len(layers) // columns), views.normals[0]
        set_aspect(figure, 0.03 + rows / columns * (0.17 + 0.6 * views.aspect(normal)))
        for number, layer in enumerate(layers, 1):
            axes = figure.add_subplot(rows, columns, number, title=layer.title)
            layer.colour_bar(views.draw(axes, layer, normal), axes, shrink=0.8)
    figure.suptitle(f"{design_name(design)}: NRMSE {pattern.nrmse:.2%}")
    return figure


def _three_views(views: Views, layer: Layer, row: np.ndarray, narrow: bool) -> None:
    for axes, normal in zip(row, views.normals, strict=True):
        image = views.draw(axes, layer, normal)
        axes.set_title(f"{layer.title}\n{views.position(normal)}", fontsize=6 if narrow else 7)
        if narrow:
            axes.tick_params(labelsize=5, pad=1)
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_label_text(axis.get_label_text(), fontsize=6)
                axis.labelpad = 0
    layer.colour_bar(image, row, **({"location": "bottom", "aspect": 35, "shrink": 0.7} if narrow else {"shrink": 0.9}))


@styled()
def plot_flip_angle(playback: Playback, figure: FigureBase | None = None, *, subject: int = 0) -> FigureBase:
    """The flip angle from the Bloch simulation, and its histogram over the FOX."""
    figure, pattern = figure or new_figure(), playback.patterns[subject]
    played, wanted, views = np.abs(pattern.excitation), np.abs(pattern.target), views_of(pattern)
    limits = min(played.min(), 0.8 * wanted.min()), max(played.max(), 1.2 * wanted.min())
    layer = Layer("Flip angle", played, "flip angle (°)", "viridis", limits)
    if len(views.normals) == 3:
        set_aspect(figure, 0.95 if is_narrow(figure) else 0.55)
        cells = figure.add_gridspec(2, 3)
        _three_views(
            views, layer, np.array([figure.add_subplot(cells[0, column]) for column in range(3)]), is_narrow(figure)
        )
        histogram = figure.add_subplot(cells[1, :])
    else:
        set_aspect(figure, 1.3 if is_narrow(figure) else 0.4)
        axes, histogram = figure.subplots(*((2, 1) if is_narrow(figure) else (1, 2)))
        layer.colour_bar(views.draw(axes, layer, views.normals[0]), axes)
    histogram.hist(played, bins=60, range=limits, color=BLUE, label="played")
    if np.ptp(wanted) < 1e-9:
        histogram.axvline(wanted[0], color=VERMILION, label="target")
    else:
        histogram.hist(wanted, bins=60, range=limits, color=VERMILION, histtype="step", label="target")
    histogram.set(xlabel="flip angle (°)", ylabel="voxels")
    histogram.legend()
    figure.suptitle(f"Bloch simulation: NRMSE {pattern.nrmse:.2%}")
    return figure


@styled()
def plot_channels(subject: Subject, figure: FigureBase | None = None, *, units: str | None = None) -> FigureBase:
    """Each channel's magnitude above its phase. Of a volume, the middle axial slice."""
    figure, views = figure or new_figure(), Views(subject.grid, subject.mask, np.ones(subject.M))
    columns, normal = min(subject.P, 4 if subject.P <= 8 or is_narrow(figure) else 8), views.normals[0]
    rows = -(-subject.P // columns)
    set_aspect(figure, 0.06 + 2 * rows / max(columns, 3) * (0.12 + 0.72 * views.aspect(normal)))
    cells = figure.subplots(2 * rows, columns, sharex=True, sharey=True, squeeze=False).reshape(2, -1)
    limits = 0, float(np.percentile(np.abs(subject.profiles), 99.9))
    magnitudes = [
        Layer("", np.abs(p), f"|B1+| ({units or 'as stored'})", "viridis", limits) for p in subject.profiles.T
    ]
    for layers, block in zip((magnitudes, [Layer.phase("", p, 0) for p in subject.profiles.T]), cells, strict=True):
        for channel, (layer, axes) in enumerate(zip(layers, block, strict=False)):
            image = views.draw(axes, layer, normal)
            axes.set_title(f"channel {channel}", fontsize=7)
            axes.label_outer()
        for axes in block[subject.P :]:
            axes.set_axis_off()
        layers[0].colour_bar(image, block, shrink=0.8)
    figure.suptitle(views.position(normal))
    return figure
