"""design.npz: the locations and weights, and all that redraws the report."""

import json
import os
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from ptxdesign.files.results.archive import read_archive, write_archive
from ptxdesign.files.results.output import as_json
from ptxdesign.files.results.pulses import read_npz
from ptxdesign.files.stored import reading
from ptxdesign.physics.grid import VoxelGrid
from ptxdesign.physics.kspace import KSpaceGrid
from ptxdesign.placement.outcome import Design, Pattern
from ptxdesign.pulse.outcome import Band, PulseDesign, with_playback
from ptxdesign.pulse.playback import Playback, SliceProfile
from ptxdesign.pulse.scanner import Scanner
from ptxdesign.pulse.usage import Usage, Usages
from ptxdesign.pulse.waveform import Pulse
from ptxdesign.record import Record

_SCALARS = ("nrmse", "error_l2", "objective", "solver", "magnitude", "ridge", "seconds")


def write_design(path: Path, design: Design) -> None:
    grid = design.candidates
    arrays: dict[str, Any] = {name: getattr(design, name) for name in ("k", "weights", *_SCALARS)}
    arrays |= {"grid_frame": grid.frame, "grid_size": grid.size, "grid_fov_mm": grid.fov_mm}
    details: dict[str, Any] = {
        "record": dict(design.record),
        "subjects": [[pattern.name, pattern.nrmse] for pattern in design.patterns],
    }
    for n, pattern in enumerate(design.patterns):
        arrays |= {f"affine_{n}": pattern.grid.affine, f"mask_{n}": pattern.mask}
        arrays |= {f"target_{n}": pattern.target, f"excitation_{n}": pattern.excitation}
    if isinstance(design, PulseDesign):
        playback = design.playback
        arrays |= {f"played_deg_{n}": pattern.excitation for n, pattern in enumerate(playback.patterns)}
        if playback.profile is not None:
            arrays |= {"profile_offsets": playback.profile.offsets, "profile_mxy": playback.profile.transverse}
            arrays["profile_deg"] = playback.profile.played_deg
        details |= {"scanner": asdict(design.scanner), "played": playback.summary()}
        details |= {"model": design.model, "bands": [asdict(band) for band in design.bands]}
        details["has_raster_pulse"] = (coarse := design.raster_pulse) is not None
        if coarse is not None and coarse is not design.pulse:
            arrays |= {"raster_rf": coarse.rf, "raster_gradient": coarse.gradient, "raster_dt": coarse.dt}
    write_archive(path, arrays | {"details": as_json(details)})


def read_design(path: str | os.PathLike[str]) -> Design:
    file = Path(path) / "design.npz" if Path(path).is_dir() else Path(path)
    with reading(file, "design"):
        arrays = read_archive(file, ("k", "weights", "details"), "design", may_be_empty=("k", "weights"))
        details = json.loads(str(arrays["details"]))
        design = Design(
            k=arrays["k"].reshape(len(arrays["weights"]), 3),
            weights=arrays["weights"],
            candidates=KSpaceGrid(arrays["grid_frame"], arrays["grid_size"].item(), arrays["grid_fov_mm"].item()),
            patterns=tuple(_pattern(arrays, n, name, nrmse) for n, (name, nrmse) in enumerate(details["subjects"])),
            record=Record(**details["record"]),
            **{name: arrays[name].item() for name in _SCALARS},
        )
        if "played" not in details:
            return design
        playback, scanner = _playback(file, design, arrays, details["played"]), Scanner.from_table(details["scanner"])
        on_raster = details.get("has_raster_pulse", np.isclose(playback.pulse.dt, scanner.raster, atol=0))
        return with_playback(
            design,
            playback=playback,
            scanner=scanner,
            raster_pulse=_raster_pulse(playback.pulse, arrays) if on_raster else None,
            model=details.get("model", "small-tip"),
            bands=tuple(Band(**band) for band in details.get("bands", ())),
        )


def _raster_pulse(pulse: Pulse, arrays: dict[str, np.ndarray]) -> Pulse:
    if "raster_rf" not in arrays:
        return pulse
    return replace(pulse, rf=arrays["raster_rf"], gradient=arrays["raster_gradient"], dt=arrays["raster_dt"].item())


def _pattern(arrays: dict[str, np.ndarray], n: int, name: str, nrmse: float) -> Pattern:
    mask = arrays[f"mask_{n}"]
    target, excitation = (arrays[f"{key}_{n}"].reshape(mask.sum()) for key in ("target", "excitation"))
    return Pattern(name, VoxelGrid(mask.shape, arrays[f"affine_{n}"]), mask, target, excitation, nrmse)


def _playback(file: Path, design: Design, arrays: dict[str, np.ndarray], played: dict[str, Any]) -> Playback:
    patterns = tuple(
        Pattern(p.name, p.grid, p.mask, p.target * played["flip_deg"], arrays[f"played_deg_{n}"], entry["played_nrmse"])
        for n, (p, entry) in enumerate(zip(design.patterns, played["subjects"], strict=True))
    )
    profile = None
    if "profile_mxy" in arrays:
        profile = SliceProfile(arrays["profile_offsets"], arrays["profile_mxy"], arrays.get("profile_deg"))
    usage = Usages(*(Usage(**entry) for entry in played["limits"]))
    return Playback(read_npz(file.with_name("pulse.npz")), patterns, played["played_nrmse"], usage, profile)


load_design = read_design  # until the public name points at jobs.saving
