"""pulse.npz and simulation.npz."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ptxdesign.files.results.archive import read_archive, write_archive
from ptxdesign.files.stored import reading
from ptxdesign.pulse.playback import Playback
from ptxdesign.pulse.waveform import Pulse, Slab, checked, slab_rows, slabs_in


def write_pulse(path: Path, pulse: Pulse, slices: Sequence[int] = ()) -> None:
    """`slices`: in a stack, the indices of those that it excites."""
    arrays = {
        name: getattr(pulse, name)
        for name in ("rf", "gradient", "dt", "rotation", "flip_deg", "hz_per_volt", "in_volts", "use", "centre")
    }
    if (slab := pulse.slab) is not None:
        arrays |= {"slice_normal": slab.normal, "slice_offset": slab.offset, "slice_thickness": slab.thickness}
    if pulse.bands:
        arrays["bands"] = slab_rows(pulse.bands)
    if len(slices):
        arrays["slices"] = np.array(slices, int)
    write_archive(path, arrays)


def write_flip_angles(path: Path, playback: Playback) -> None:
    """For each subject n: volumes `flip_deg_n` and `phase_deg_n`, NaN outside the FOX, and `affine_n`."""
    arrays: dict[str, np.ndarray] = {}
    for n, pattern in enumerate(playback.patterns):
        volume = np.full(pattern.grid.shape, np.nan, complex)
        volume[pattern.mask] = pattern.excitation
        arrays |= {
            f"flip_deg_{n}": np.abs(volume),
            f"phase_deg_{n}": np.angle(volume, deg=True),
            f"affine_{n}": pattern.grid.affine,
        }
    write_archive(path, arrays)


def read_npz(path: Path) -> Pulse:
    with reading(path, "pulse"):
        arrays = read_archive(path, ("rf", "gradient", "dt"), "pulse")
        flip_deg, hz_per_volt, centre = (
            arrays[name].item() if name in arrays else None for name in ("flip_deg", "hz_per_volt", "centre")
        )
        slab = None
        if "slice_normal" in arrays:
            slab = Slab(
                arrays["slice_normal"].reshape(3), arrays["slice_offset"].item(), arrays["slice_thickness"].item()
            )
        rf, rotation = np.asarray(arrays["rf"], complex), str(arrays.get("rotation", "pulseq"))
        return checked(
            Pulse(
                rf,
                arrays["gradient"] + 0.0,
                arrays["dt"].item(),
                rotation,
                flip_deg,
                hz_per_volt,
                slab,
                bool(arrays.get("in_volts", True)),
                str(arrays.get("use", "excitation")),
                centre,
                slabs_in(arrays.get("bands", ())),
            )
        )


def read_slices(path: Path) -> tuple[int, ...]:
    """The indices of the slices that one excitation of a stack plays."""
    with reading(path, "pulse"):
        return tuple(map(int, np.ravel(read_archive(path, ("slices",), "pulse")["slices"])))
