"""A pulse from any of the three formats."""

import os
from dataclasses import replace
from pathlib import Path

from ptxdesign.errors import InputError
from ptxdesign.files.results.pulses import read_npz
from ptxdesign.files.scanner.pulseq import read_pulseq
from ptxdesign.files.scanner.siemens_ini import read_ini
from ptxdesign.physics.units import REFERENCE_HZ
from ptxdesign.pulse.scanner import Scanner
from ptxdesign.pulse.waveform import Pulse


def load_pulse(path: str | os.PathLike[str], scanner: Scanner | None = None) -> Pulse:
    """Read a .npz, .seq or .ini pulse into world axes and the maps' channel order. Raises InputError.

    A `scanner` decides the axes, channel order, sense of rotation and reference voltage. Without one, the file's own
    record does.
    """
    return read_pulse(Path(path), scanner, None if scanner is None else scanner.reference_volts)[0]


def read_pulse(path: Path, scanner: Scanner | None, reference_volts: float | None) -> tuple[Pulse, list[str]]:
    """The pulse as this site plays it, and notes on how it was read."""
    ending = path.suffix.lower()
    if ending == ".seq":
        pulse, notes = read_pulseq(path, scanner, reference_volts)
    elif ending in (".ini", ".npz"):
        pulse, notes = read_ini(path, scanner) if ending == ".ini" else read_npz(path), []
    else:
        raise InputError(f"{path}: a pulse file ends in .npz, .seq or .ini. Check the path.")
    return with_reference(pulse, scanner, reference_volts), notes


def with_reference(pulse: Pulse, scanner: Scanner | None, reference_volts: float | None) -> Pulse:
    """The pulse as a site plays it: in its sense of rotation, and in volts if its reference voltage is known."""
    if scanner is not None:
        pulse = replace(pulse, rotation=scanner.rotation)
    if reference_volts is None:
        return pulse
    hz_per_volt = REFERENCE_HZ / reference_volts
    return replace(
        pulse, rf=pulse.rf if pulse.in_volts else pulse.rf / hz_per_volt, hz_per_volt=hz_per_volt, in_volts=True
    )
