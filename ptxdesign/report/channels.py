"""Each channel's map, as `inspect` draws it."""

import numpy as np
from matplotlib.figure import FigureBase

from ptxdesign.physics.subject import Subject
from ptxdesign.report.style import is_narrow, new_figure, set_aspect, styled
from ptxdesign.report.views import Layer, Views

# A volume with under this share of as many slices as rows or columns is a stack, which has a plane of its own.
_THIN = 0.6


@styled()
def plot_channels(
    subject: Subject, figure: FigureBase | None = None, *, units: str | None = None, in_mm: bool = True
) -> FigureBase:
    """Each channel's magnitude above its phase. Of a stack the middle slice, and of a volume the middle axial one.

    `in_mm` is False for a grid of unknown size, whose unit is then the voxel.
    """
    figure, views = figure or new_figure(), Views(subject.grid, subject.mask, np.ones(subject.M))
    columns, normal = min(subject.P, 4 if subject.P <= 8 or is_narrow(figure) else 8), _normal(subject, views)
    rows = -(-subject.P // columns)
    set_aspect(figure, 0.06 + 2 * rows / max(columns, 3) * (0.12 + 0.72 * views.aspect(normal)))
    cells = figure.subplots(2 * rows, columns, sharex=True, sharey=True, squeeze=False).reshape(2, -1)
    limits = 0, float(np.percentile(np.abs(subject.profiles), 99.9))
    size = f"|B1+| ({units or 'as stored'})"
    magnitudes = [Layer("", np.abs(profile), size, "viridis", limits) for profile in subject.profiles.T]
    phases = [Layer.phase("", profile, 0) for profile in subject.profiles.T]

    def labelled(text: str) -> str:
        return text if in_mm else text.replace("mm", "voxels")

    for layers, block in zip((magnitudes, phases), cells, strict=True):
        for channel, (layer, axes) in enumerate(zip(layers, block, strict=False)):
            image = views.draw(axes, layer, normal)
            axes.set(xlabel=labelled(axes.get_xlabel()), ylabel=labelled(axes.get_ylabel()))
            axes.set_title(f"channel {channel}", fontsize=7)
            axes.label_outer()
        for axes in block[subject.P :]:
            axes.set_axis_off()
        layers[0].colour_bar(image, block, shrink=0.8)
    figure.suptitle(labelled(views.position(normal)))
    return figure


def _normal(subject: Subject, views: Views) -> int:
    counts = np.ptp(np.argwhere(subject.grid.upright(subject.mask)), axis=0) + 1
    fewest, next_fewest, _ = np.sort(counts)
    return int(counts.argmin()) if len(views.normals) == 3 and fewest < _THIN * next_fewest else views.normals[0]
