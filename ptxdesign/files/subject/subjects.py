"""Joins maps, mask, target, weights, B0 and VOPs into one subject's samples."""

from dataclasses import dataclass

import numpy as np

from ptxdesign.errors import InputError, require_integer
from ptxdesign.files.arrays.formats import Source
from ptxdesign.files.stored import listing
from ptxdesign.files.subject.b0 import in_hertz
from ptxdesign.files.subject.maps import describe_maps
from ptxdesign.files.subject.volumes import VolumeReader
from ptxdesign.files.subject.vops import for_changed_maps, load_vops
from ptxdesign.physics.signal import carries_signal, usable_voxels
from ptxdesign.physics.subject import CoilMaps, Subject
from ptxdesign.sizes import MAX_FOX_SAMPLES

_ABSENT = {"target": 1.0, "weights": 1.0, "b0": 0.0}
_FAINT = 0.1
_LIKELY_MAGNITUDES = (1e-30, 1e30)


@dataclass(frozen=True, kw_only=True)
class Companions:
    """The files that go with one set of maps, and how to read them. The names are the flags."""

    target: Source | None = None
    mask: Source | None = None
    weights: Source | None = None
    b0: Source | None = None
    vops: Source | None = None
    slice: int | None = None
    b0_units: str | None = None
    field_t: float | None = None
    vop_convention: str | None = None
    vop_order: str | None = None
    vop_scale: float | None = None


@np.errstate(invalid="ignore", over="ignore")  # stored values may be anything, and are checked below
def load_subject(maps: CoilMaps, given: Companions) -> tuple[Subject, list[str], list[str]]:
    """The subject, notes on what was read, and warnings."""
    require_integer(f"{maps.name}: --slice", given.slice, 0, maps.values.shape[2] - 1)
    reader = VolumeReader(maps, given.slice, [describe_maps(maps), *maps.notes], list(maps.warnings))
    values, notes, warnings = reader.sliced(maps.values), reader.notes, reader.warnings
    usable = usable_voxels(values)
    read = {role: reader.volume(source, role) for role in _ABSENT if (source := getattr(given, role)) is not None}
    own_mask = maps.mask
    if "target" in read and maps.mask_names == (read["target"].label,) and not maps.is_listed:
        own_mask = None  # a two-valued target is no mask
    inside, mask_label = _first_fox(reader, given.mask, own_mask, usable)

    def keep(good: np.ndarray, label: str, why: str, log: list[str]) -> None:
        if not (inside & good).any():
            raise InputError(
                f"{label}: every voxel of the FOX ({mask_label}) is {why}. Check that the files belong together."
            )
        if lost := int((inside & ~good).sum()):
            log.append(f"{label}: left out {lost} voxels of the FOX that are {why}")
        np.logical_and(inside, good, out=inside)

    keep(usable, maps.name, "NaN, infinite or zero in every channel", notes)
    volumes, labels = {}, {}
    for role, absent in _ABSENT.items():
        if role not in read:
            volumes[role], labels[role] = np.broadcast_to(absent, inside.shape), role
        else:
            volumes[role], labels[role] = read[role].values, read[role].label
            keep(np.isfinite(volumes[role]), labels[role], "NaN, infinite or not covered", warnings)
    if (volumes["weights"][inside] < 0).any():
        raise InputError(f"{labels['weights']}: a weight cannot be negative. Give 0 for voxels that do not matter.")
    keep(volumes["weights"] > 0, labels["weights"], "of weight 0", notes)
    if inside.sum() > MAX_FOX_SAMPLES:
        raise InputError(
            f"{maps.name}: the FOX has {inside.sum():,} voxels, above the limit of {MAX_FOX_SAMPLES:,}. "
            "Use a mask, --slice or coarser maps."
        )
    notes.append(f"FOX: {inside.sum()} voxels ({mask_label})")

    profiles, target = values[inside].astype(complex), volumes["target"][inside].astype(complex)
    importance = volumes["weights"][inside].astype(float)
    for label, array in ((maps.name, profiles), (labels["target"], target), (labels["weights"], importance)):
        if array.any() and not _LIKELY_MAGNITUDES[0] < np.abs(array).max() < _LIKELY_MAGNITUDES[1]:
            raise InputError(
                f"{label}: values of {np.abs(array).max():.3g} are in no unit in use. "
                "Check the variable, or export it again."
            )
    strength = np.linalg.norm(profiles, axis=1)
    if faint := np.count_nonzero(strength < _FAINT * np.median(strength)):
        notes.append(
            f"{maps.name}: {faint} voxels of the FOX have under {_FAINT:.0%} of its median field. They add error "
            "that no pulse removes; a tighter --mask leaves them out"
        )
    off_resonance = volumes["b0"][inside].astype(float)
    if b0 := read.get("b0"):
        whole = off_resonance if given.slice is None else b0.as_stored
        off_resonance, note, doubts = in_hertz(
            off_resonance, whole, b0.label, b0.sidecar, given.b0_units, given.field_t
        )
        notes, warnings = [*notes, note], warnings + doubts
    vops = None
    if given.vops is not None:
        vops, vop_notes, vop_warnings = load_vops(given.vops, values.shape[3], given.vop_convention, given.vop_scale)
        vops, order_notes, order_warnings = for_changed_maps(vops, maps, given.vop_order)
        notes, warnings = notes + vop_notes + order_notes, warnings + vop_warnings + order_warnings
    subject = Subject(
        maps.name, reader.grid, inside, profiles, target, importance / importance.mean(), off_resonance, vops, maps
    )
    return subject, list(dict.fromkeys(notes)), warnings


def _first_fox(
    reader: VolumeReader, mask: Source | None, own_mask: np.ndarray | None, usable: np.ndarray
) -> tuple[np.ndarray, str]:
    maps = reader.maps
    if mask is not None:
        inside, label = reader.read(mask, "mask")
    elif own_mask is not None:
        inside, label = reader.sliced(own_mask), f"the mask {next(iter(maps.mask_names), f'in {maps.name}')}"
        if maps.mask_names and not maps.is_listed:
            reader.notes.append(f"{maps.mask_names[0]}: taken as the mask, since it fits; --mask decides instead")
    elif usable.any():
        if len(maps.mask_names) > 1:
            reader.warnings.append(
                f"{maps.name}: several masks lie beside it ({listing(maps.mask_names)}), so none is used, and the FOX "
                "is wherever the maps carry signal. Pick one with --mask FILE:NAME."
            )
        inside, label = carries_signal(reader.sliced(maps.values), usable), "where the maps carry signal"
        if noise := int(usable.sum() - inside.sum()):
            reader.notes.append(f"{maps.name}: left out {noise} voxels that look like noise; --mask decides instead")
    else:
        raise InputError(f"{maps.name}: the maps are zero or NaN everywhere. Check the file, and --slice.")
    if not inside.any():
        raise InputError(
            f"{label}: the mask is empty on the maps' grid. Give a mask with voxels inside, and check --slice."
        )
    return np.array(inside, bool), label
