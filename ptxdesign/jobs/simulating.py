"""Plays a saved pulse on any maps."""

import os
from dataclasses import replace
from pathlib import Path

from ptxdesign.errors import InputError, require_number
from ptxdesign.files.pulses import read_pulse, with_reference
from ptxdesign.files.results.output import publish, write_json
from ptxdesign.files.results.pulses import write_flip_angles
from ptxdesign.jobs.cautions import playback_warnings
from ptxdesign.jobs.inputs import goal_of, load, scanner_of, site_of
from ptxdesign.jobs.options import SIMULATE, Options
from ptxdesign.jobs.provenance import describe_input, provenance
from ptxdesign.jobs.saving import check_figures, check_output
from ptxdesign.pulse.playback import Playback, play
from ptxdesign.pulse.request import Conditions
from ptxdesign.pulse.usage import Usages
from ptxdesign.pulse.waveform import Pulse
from ptxdesign.runtime import one_blas_thread


def run_simulation(source: Pulse | str | os.PathLike[str], options: Options) -> Playback:
    check_output(options)
    require_number("--flip-deg", options.flip_deg)
    site, scanner = site_of(options), scanner_of(options)
    if isinstance(source, Pulse):
        pulse, notes = with_reference(source, site, scanner.reference_volts), list[str]()
    else:
        pulse, notes = read_pulse(Path(source), site, scanner.reference_volts)
    pulse = replace(pulse, flip_deg=options.flip_deg or pulse.flip_deg)
    with one_blas_thread():
        loaded = load(options)
        conditions = Conditions(scanner=scanner, b1_units=loaded.b1_units, tr_ms=options.tr_ms)
        if pulse.hz_per_volt is None and pulse.in_volts == (loaded.b1_units == "relative"):
            name, unit = "pulse" if isinstance(source, Pulse) else source, "volts" if pulse.in_volts else "Hz"
            raise InputError(
                f"{name}: its RF is in {unit}, and --b1-units is {loaded.b1_units}. "
                "Give --reference-volts to join them."
            )
        conditions.check(loaded.subjects, pulse.in_volts)
        playback = play(pulse, loaded.subjects, conditions, goal_of(options).magnitude)

    # A design's default gradient limits are no yardstick for a pulse made elsewhere.
    assumed = {"gradient": options.max_grad is None, "slew rate": options.max_slew is None} if site is None else {}
    usage = Usages(*(replace(entry, limit=None) if assumed.get(entry.name) else entry for entry in playback.usage))
    notes += loaded.notes
    if pulse.flip_deg is None:
        notes.append(
            "The pulse states no flip angle, so the error is about the one that fits best (or give --flip-deg)."
        )
    made = provenance(options)
    record = replace(
        made,
        settings={name: value for name, value in made.settings.items() if name in SIMULATE},
        inputs=[describe_input("pulse", source.rf if isinstance(source, Pulse) else source), *made.inputs],
        notes=notes,
        warnings=loaded.warnings + playback_warnings(playback),
    )
    return replace(playback, usage=usage, record=record)


def save_playback(playback: Playback, options: Options) -> Path:
    def write(folder: Path) -> None:
        write_json(folder / "simulation.json", playback.summary())
        write_flip_angles(folder / "simulation.npz", playback)
        if not options.no_report:
            from ptxdesign.report.page import playback_plots, write_plots

            # Their own names, so that they can lie beside a design's figures.
            plots = [plot._replace(name=f"simulation_{plot.name}") for plot in playback_plots(playback, playback.pulse)]
            write_plots(plots, folder, check_figures(options.formats, options.width), options.width)

    return publish(options.out, "ptxdesign-simulation", write, r"simulation_\w+(-\d+)?\.(png|pdf|svg)")
