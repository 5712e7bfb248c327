"""RF that follows an off-centre slice in steps also excites copies of the slice.

With x cycles a step, copy n lies n / (γ̄ G dt) away and has |x / (x + n)| of the flip angle.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ptxdesign.physics.subject import Subject
from ptxdesign.physics.units import HZ_PER_MT
from ptxdesign.pulse.waveform import Pulse, Slab

# The dwell of a design is chosen to keep its ghosts below this share of the flip angle.
_FAINT = 0.053
_ORDERS = [n for n in range(-10, 11) if n]  # no later one passes _FAINT at half a cycle a step


class Ghost(NamedTuple):
    """`distance` is in metres from its slice, along the normal. `strength` is a share of the flip angle."""

    slab: Slab
    distance: float
    strength: float

    def __str__(self) -> str:
        return f"a ghost slice {1000 * abs(self.distance):.0f} mm away at {self.strength:.0%} of the flip angle"

    def depth_in(self, subjects: Sequence[Subject]) -> float:
        """How many times further away it must be to miss the maps' signal, in the FOX or not. Above 1, it hits."""
        slab, farthest = self.slab, []
        for subject in subjects:
            heights = np.sign(self.distance) * (subject.signal_positions @ slab.normal - slab.offset)
            voxel = np.abs(slab.normal @ subject.grid.affine[:3, :3]).sum() / 1000
            farthest.append(heights.max() + (slab.thickness + voxel) / 2)
        return float(max(farthest)) / abs(self.distance)


def ghosts_of(pulse: Pulse) -> list[Ghost]:
    """Those that are not faint, with the strongest first."""
    ghosts, under_rf = [], pulse.gradient[pulse.rf.any(1)]
    for slab in pulse.slabs:
        cycles_per_metre = float(np.abs(under_rf @ slab.normal).max(initial=0)) * HZ_PER_MT * pulse.dt
        step = cycles_per_metre * slab.offset
        for n in _ORDERS:
            if (strength := abs(step) / max(abs(step + n), 0.01)) > _FAINT:
                ghosts.append(Ghost(slab, n / cycles_per_metre, strength))
    return sorted(ghosts, key=lambda ghost: -ghost.strength)
