"""What a file holds beside one set of maps: the variables that belong to them, and among those their mask."""

import re
from collections import defaultdict
from os.path import commonprefix

import numpy as np

from ptxdesign.files.stored import Stored, Variable, squeezed
from ptxdesign.files.subject.masks import as_mask, is_two_valued

Group = dict[str, Variable]

_MASK_NAME = re.compile(r"mask|msk|roi|support|fox", re.IGNORECASE)
# These can be two-valued too.
_OTHER_NAME = re.compile(r"targ|desire|pattern|weight|b0|background|noise|(^|[\W_])(air|bg|[xyz])$", re.IGNORECASE)
_USUAL_INSIDE = (1, 255)


def groups_beside(stored: Stored, maps: Variable) -> list[Group]:
    """Real variables by name, those of the maps' own struct first. Other subjects' structs and cells are left out."""
    own = stored.name_of(maps)
    own_struct, _, own_field = own.rpartition(".")
    whole, _, index = own.rpartition("[")
    length = stored.variables[whole].shape[-1] if own not in stored.variables and whole in stored.variables else None
    groups: defaultdict[int, Group] = defaultdict(dict)
    for name, variable in stored.variables.items():
        struct = name.rpartition(".")[0]
        has_other_maps = struct not in ("", own_struct) and f"{struct}.{own_field}" in stored.variables
        in_other_cell = _indices(name) != _indices(own)[: len(_indices(name))]
        if variable.dtype.kind not in "biuf" or 0 in variable.shape or name == own or has_other_maps or in_other_cell:
            continue
        group = groups[len(commonprefix([name.split(".")[:-1], own.split(".")[:-1]]))]  # noqa: RUF071  (of lists)
        group[name] = variable
        if length is not None and len(variable.shape) > 1 and variable.shape[-1] == length:  # one for each subject
            group[f"{name}[{index}"] = variable.at(int(index[:-1]), f"{variable.label}[{index}")
    return [groups[nearness] for nearness in sorted(groups, reverse=True)]


def _indices(name: str) -> list[str]:
    return re.findall(r"\[[0-9]+\]", name)


def field_of(name: str) -> str:
    """Of library[2].mask[0], mask."""
    return name.rpartition(".")[2].partition("[")[0]


def masks_beside(groups: list[Group], usable: np.ndarray) -> dict[str, np.ndarray]:
    """The distinct masks (x, y, z) by label, from the nearest group with any that fits the maps' `usable` voxels."""
    for group in groups:
        found: dict[str, np.ndarray] = {}
        for name, variable in group.items():
            if squeezed(variable.shape) != squeezed(usable.shape) or _OTHER_NAME.search(field_of(name)):
                continue
            values = variable.read().reshape(usable.shape)
            is_named = bool(_MASK_NAME.search(field_of(name))) and not (values < 0).any()
            if not (is_named or (is_two_valued(values) and np.isin(values, _USUAL_INSIDE).any())):
                continue
            mask = as_mask(values, variable.label)[0]
            # A mask of everything says nothing, and one that lies mostly off the maps marks something else.
            fits = not mask.all() and (mask & usable).sum() > (0 if is_named else mask.sum() / 2)
            if fits and not any(np.array_equal(mask, other) for other in found.values()):
                found[variable.label] = mask
        if found:
            return found
    return {}
