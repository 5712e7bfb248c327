"""Siemens AdjDataUser.mat: maps, mask and B0 of a pTx adjustment, in the struct `Adj`."""

from dataclasses import replace

import numpy as np

from ptxdesign.errors import InputError
from ptxdesign.files.stored import Stored, listing, shape_text, squeezed
from ptxdesign.physics.subject import CoilMaps

_FIELDS = ("S", "image_m", "image_n")


def is_adjustment(stored: Stored) -> bool:
    return any(all(prefix + field in stored.variables for field in _FIELDS) for prefix in ("Adj.", ""))


def adjustment_in(stored: Stored, name: str | None) -> Stored | None:
    """The adjustment that FILE:NAME means, if it means one. It may lie in a struct or cell of any name."""
    if is_adjustment(stored) and name in (None, "Adj", "S", "Adj.S"):
        return stored
    structs = [key.removesuffix(".S") for key in stored.variables if key.endswith(".S")]
    structs = [struct for struct in structs if all(f"{struct}.{field}" in stored.variables for field in _FIELDS)]
    meant = [struct for struct in structs if name in (None, "S") or f"{struct}.S.".startswith((f"{name}.", f"{name}["))]
    if len(meant) > 1:
        raise InputError(f"{stored.name}: it holds several adjustments: {listing(meant)}. Pick one with FILE:NAME.")
    if not meant:
        return None
    own = {key[len(meant[0]) + 1 :]: variable for key, variable in stored.within(meant[0]).items()}
    return replace(stored, variables=own)


def adjustment_maps(stored: Stored) -> CoilMaps:
    """The array axes m, n and slice become world x, y and z."""
    m, n, P, slices = (_count(stored, name) for name in ("image_m", "image_n", "coils", "slices"))
    listed = stored.named("S").read()
    if squeezed(listed.shape) != squeezed((m * n, P, slices)) or not np.iscomplexobj(listed):
        raise InputError(
            f"{stored.name}: Adj.S is {shape_text(listed.shape)} {listed.dtype}, but the other fields call for complex "
            f"{m * n} x {P} x {slices}. Export the adjustment again."
        )
    values = listed.reshape((m, n, P, slices), order="F").transpose(0, 1, 3, 2)
    affine = np.eye(4)
    for axis, name in enumerate(("values_m", "values_n", "values_s")):
        places = stored.named(name).read().real.astype(float).ravel()
        steps = np.diff(places) if len(places) > 1 else np.array([abs(affine[0, 0])])
        if len(places) != values.shape[axis] or not np.allclose(steps, steps.mean(), rtol=1e-2):
            raise InputError(
                f"{stored.name}: Adj.{name} is not {values.shape[axis]} evenly spaced positions. "
                "Export the adjustment again."
            )
        affine[axis, axis], affine[axis, 3] = steps.mean(), places[0]
    mask = None
    if {"W", "Adj.W"} & stored.variables.keys():
        weights = stored.named("W").read()
        if squeezed(weights.shape) != squeezed(values.shape[:3]):
            raise InputError(
                f"{stored.name}: Adj.W is {shape_text(weights.shape)}, not {m} x {n} x {slices}. "
                "Export the adjustment again."
            )
        mask = (weights.real > 0).reshape(values.shape[:3])
    caution = (
        f"{stored.name}: its image axes (m, n, slice) are taken as x, y and z. Before exporting a pulse, "
        "set gradient_axes in the scanner file for this image orientation."
    )
    return CoilMaps(values, affine, "uT/V", mask, oriented=False, name=stored.name, warnings=(caution,))


def _count(stored: Stored, name: str) -> int:
    value = stored.named(name).read().real.ravel()
    if len(value) != 1 or not 1 <= value[0] < 2**31 or value[0] % 1:
        raise InputError(f"{stored.name}: Adj.{name} is not one positive whole number. Export the adjustment again.")
    return int(value[0])
