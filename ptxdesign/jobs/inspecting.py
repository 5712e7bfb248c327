"""Shows how a file is understood, before a design rests on it."""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ptxdesign.errors import InputError
from ptxdesign.files.arrays.formats import open_source
from ptxdesign.files.arrays.nifti import require_sound_affine
from ptxdesign.files.results.output import publish
from ptxdesign.files.stored import Stored, Variable, shape_text, squeezed
from ptxdesign.files.subject.maps import has_room_for_channels, is_sar_matrices
from ptxdesign.files.subject.siemens_adj import is_adjustment
from ptxdesign.files.subject.subjects import load_subject
from ptxdesign.files.subject.volumes import is_two_valued
from ptxdesign.jobs.inputs import companions_of, maps_of, per_subject
from ptxdesign.jobs.options import Options
from ptxdesign.physics.grid import VoxelGrid


def findings(options: Options, plot: str | os.PathLike[str] | None) -> Iterator[str]:
    """The variables come first, so that they are seen even if the file cannot be read as maps."""
    (options,) = per_subject(options)
    stored, name = open_source(options.coils, "coils")
    yield f"{stored.name}: {stored.kind}"
    for key, variable in stored.variables.items():
        yield f"  {key or 'array'}: {shape_text(variable.shape)} {variable.dtype}"
    variables = list(stored.variables.values()) if name is None or is_adjustment(stored) else [stored.named(name)]
    if not (plot or options.coils_phase or options.real_imag or any(map(_may_be_maps, variables))):
        yield from _other_contents(stored, variables)
        return

    unsized = (
        options.voxel_mm is None and stored.affine is None and stored.voxel_mm is None and not is_adjustment(stored)
    )
    maps = maps_of(replace(options, voxel_mm=1.0) if unsized else options)
    subject, notes, warnings = load_subject(maps, companions_of(options))
    yield from notes[1:] if unsized else notes  # the first note gives the voxel size
    if unsized:
        yield f"{maps.name}: {subject.P} channels on {shape_text(maps.grid.shape)} voxels"
        yield "The voxel size is not stated, so figures count voxels, and a design needs --voxel-mm."
    else:
        widths = 1000 * np.ptp(subject.positions, axis=0)
        yield f"FOX extent: {' x '.join(f'{width:.0f}' for width in widths)} mm along x, y and z"
    sizes = np.abs(subject.profiles)
    yield f"|B1+| in the FOX: median {np.median(sizes):.3g}, largest {sizes.max():.3g} {maps.units or '(no unit)'}"
    if dead := np.flatnonzero(~sizes.any(0)).tolist():
        yield f"Channels with no signal: {', '.join(map(str, dead))}"
    yield from (f"Warning: {warning}" for warning in warnings)
    if plot:
        from ptxdesign.report.images import plot_channels
        from ptxdesign.report.style import new_figure, save_figure

        plot_channels(subject, figure := new_figure(), units=maps.units)
        publish(Path(plot).parent, "", lambda folder: save_figure(figure, folder / Path(plot).name))
        yield f"Wrote {plot}"


def _may_be_maps(variable: Variable) -> bool:
    if len(squeezed(variable.shape)) < 2 or is_sar_matrices(variable):
        return False
    return (variable.is_complex and has_room_for_channels(variable)) or len(variable.shape) > 3


def _other_contents(stored: Stored, variables: list[Variable]) -> Iterator[str]:
    if not variables:
        raise InputError(f"{stored.name}: it holds no numeric array. Save the maps as a plain array.")
    if stored.affine is not None:
        require_sound_affine(stored.name, stored.affine)
        grid = VoxelGrid((*variables[0].shape, 1, 1)[:3], stored.affine)
        yield f"Voxels of {' x '.join(f'{size:.4g}' for size in grid.voxel_mm)} mm, {grid.orientation_code()}"
    for variable in variables:
        values = variable.read()
        finite = values[np.isfinite(values)]
        if values.size > 1 and is_two_valued(values):
            yield f"{variable.label}: a mask of {np.count_nonzero(finite)} voxels"
        elif is_sar_matrices(variable):
            yield f"{variable.label}: Hermitian matrices, such as VOPs"
        elif finite.size:
            what, sizes = ("magnitudes", np.abs(finite)) if variable.is_complex else ("real values", finite + 0.0)
            yield f"{variable.label}: {what} from {sizes.min():.4g} to {sizes.max():.4g}"
    yield "These are not complex multi-channel maps. A magnitude file needs --coils-phase."
