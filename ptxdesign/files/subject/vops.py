"""SAR matrices (virtual observation points)."""

import numpy as np

from ptxdesign.errors import InputError, require_choice, require_number
from ptxdesign.files.arrays.formats import Source, open_source
from ptxdesign.files.stored import Stored, Variable, shape_text, squeezed
from ptxdesign.physics.subject import CoilMaps
from ptxdesign.sizes import MAX_CHANNELS

_CONVENTIONS = ("plain", "transposed", "both")
_ORDERS = ("stored", "maps")
_LOCAL_SAR_TYPE = 6


def load_vops(
    source: Source, P: int, convention: str | None, scale: float | None
) -> tuple[np.ndarray, list[str], list[str]]:
    """Hermitian matrices (count, P, P) in W/kg per V² for vᴴQv, with notes and warnings on how they were read."""
    require_number("--vop-scale", scale)
    stored, name = open_source(source, "vops")
    warnings = []
    if siemens := is_siemens_sar(stored, name):
        label, matrices = stored.name, _siemens_local_sar(stored)
        if scale is None:
            warnings.append(
                f"{label}: it states no unit. SAR is right only if it is in W/kg per V²; give --vop-scale to confirm "
                "or convert."
            )
        if convention is None:
            warnings.append(
                f"{label}: tools disagree on vᴴQv or vᴴQᵀv for this file, so SAR is the larger of both. "
                "--vop-convention picks one."
            )
    else:
        variable = stored.choose(
            name,
            "--vops",
            "the SAR matrices",
            lambda v: 2 <= len(shape := squeezed(v.shape)) <= 3 and shape.count(shape[1]) > 1,
            lambda v: v.shape.count(P) > 1,
            lambda v: bool(hermitian_stacks(v.read())),
        )
        label, matrices = variable.label, _one_stack(variable.read(), variable.label, P)
    if matrices.shape[1] != P:
        raise InputError(
            f"{label}: the VOPs are for {matrices.shape[1]} channels, and the maps have {P}. "
            "Give the VOPs of this coil."
        )
    matrices = matrices[matrices.any(axis=(1, 2))].astype(complex) * (scale or 1)
    if not len(matrices) or np.linalg.eigvalsh(matrices).max() <= 0:
        raise InputError(f"{label}: no matrix gives any local SAR. Give the VOPs of this coil.")
    notes = [f"{label}: {len(matrices)} VOPs in W/kg per V²" + (f", after scaling by {scale:g}" if scale else "")]
    convention = convention or ("both" if siemens else "plain")
    require_choice("--vop-convention", convention, _CONVENTIONS)
    plain = (matrices + matrices.conj().transpose(0, 2, 1)) / 2
    return (
        {"plain": plain, "transposed": plain.conj(), "both": np.concatenate([plain, plain.conj()])}[convention],
        notes,
        warnings,
    )


def for_changed_maps(vops: np.ndarray, maps: CoilMaps, order: str | None) -> tuple[np.ndarray, list[str], list[str]]:
    """The VOPs in the channels and phase sign of maps that were reordered or conjugated, with notes and warnings."""
    if order is not None:
        require_choice("--vop-order", order, _ORDERS)
    channels = stored_order(maps)
    changes = ["reordered"] * bool((np.diff(channels) < 0).any()) + ["conjugated"] * maps.conjugated
    if not changes:
        return vops, [], []
    how = " and ".join(changes)
    if order == "maps":
        return vops, [f"{maps.name}: the VOPs are taken to go with the {how} maps"], []
    changed = vops[:, channels][:, :, channels]
    changed = changed.conj() if maps.conjugated else changed
    if order == "stored":
        return changed, [f"{maps.name}: the VOPs are {how} with the maps"], []
    distinct = {(matrix + 0).tobytes(): matrix for matrix in (*vops, *changed)}  # adding 0 makes −0 equal to 0
    caution = (
        f"{maps.name}: the maps were {how}, and the VOPs may go with them as stored or as changed, "
        "so SAR is the larger of both. --vop-order stored or --vop-order maps says which."
    )
    return np.array(list(distinct.values())), [], [caution]


def stored_order(maps: CoilMaps) -> np.ndarray:
    """For each channel of the maps, the stored channel that it is."""
    P = maps.values.shape[3]
    if maps.stored_channels is None or len(maps.stored_channels) != P:  # a caller may have cut channels since
        return np.arange(P)
    return np.array(maps.stored_channels)


def describe_vops(stored: Stored, variable: Variable | None) -> list[str]:
    """Lines on a variable of SAR matrices, or without one on a Siemens file."""
    if variable is None:
        label, matrices = stored.name, _siemens_local_sar(stored)
        kind = f"Siemens SAR matrices, of which {len(matrices)} are of type {_LOCAL_SAR_TYPE} (local SAR)"
    else:
        label, matrices, kind = variable.label, hermitian_stacks(variable.read())[0], "Hermitian matrices"
    matrices = matrices[matrices.any(axis=(1, 2))].astype(complex)
    lines = [f"{label}: {kind}: {len(matrices)} VOPs for {matrices.shape[1]} channels. Give them as --vops."]
    if len(matrices):
        eigenvalues = np.linalg.eigvalsh(matrices)
        indefinite = np.count_nonzero(eigenvalues[:, 0] < -1e-6 * np.abs(eigenvalues).max(1))
        lines.append(
            f"{label}: the largest eigenvalue is {eigenvalues.max():.3g}, and {indefinite} matrices are indefinite. "
            "The file states no unit: W/kg per V² is taken, unless --vop-scale converts it."
        )
    return lines


def is_siemens_sar(stored: Stored, name: str | None) -> bool:
    return any(key.rpartition(".")[2] == "ZZ" for key in stored.variables) and (name or "ZZ").endswith("ZZ")


def is_sar_matrices(variable: Variable) -> bool:
    shape = squeezed(variable.shape)
    if not (2 <= len(shape) <= 3 and 0 < shape[1] <= MAX_CHANNELS and shape.count(shape[1]) > 1):
        return False
    return any(stack.imag.any() or _are_definite(stack) for stack in hermitian_stacks(variable.read()))


def _are_definite(stack: np.ndarray) -> bool:
    """This tells real SAR matrices from symmetric images, such as a round mask."""
    eigenvalues = np.linalg.eigvalsh(stack.real.astype(float) / (np.abs(stack).max() or 1))
    return bool(eigenvalues.min() > -1e-6 and eigenvalues[:, -2].max() > 1e-6)


def hermitian_stacks(array: np.ndarray) -> list[np.ndarray]:
    """Each reading of the array as (count, P, P) in which every matrix is Hermitian."""
    array = np.squeeze(array) + 0.0
    if not np.isfinite(array).all():
        return []
    readings = [array[None]] if array.ndim == 2 else [array, array.transpose(2, 0, 1)] if array.ndim == 3 else []
    return [
        stack
        for stack in readings
        if stack.shape[1] == stack.shape[2]
        and np.abs(stack - stack.conj().transpose(0, 2, 1)).max() <= 1e-4 * np.abs(stack).max()
    ]


def _one_stack(array: np.ndarray, label: str, P: int) -> np.ndarray:
    stacks = sorted(hermitian_stacks(array), key=lambda stack: stack.shape[1] != P)
    if not stacks:
        raise InputError(
            f"{label}: this {shape_text(array.shape)} array is not a set of finite Hermitian matrices. "
            f"Give VOPs as ({P}, {P}, count) or (count, {P}, {P})."
        )
    return stacks[0]


def _siemens_local_sar(stored: Stored) -> np.ndarray:
    matrices, types = np.atleast_3d(stored.named("ZZ").read()), stored.named("ZZtype").read().ravel()
    if matrices.shape != (len(matrices), len(matrices), len(types)) or not np.isfinite(matrices).all():
        raise InputError(
            f"{stored.name}: ZZ ({shape_text(matrices.shape)}) is not one finite square matrix for each of the "
            f"{len(types)} in ZZtype. Export it again."
        )
    return matrices.transpose(2, 0, 1)[types == _LOCAL_SAR_TYPE]
