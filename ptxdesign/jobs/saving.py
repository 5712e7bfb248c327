"""A design's results folder."""

from collections.abc import Sequence
from pathlib import Path

from ptxdesign.errors import require_choice
from ptxdesign.files.results.designs import load_design, write_design
from ptxdesign.files.results.output import Folder, publish, require_writable, write_json
from ptxdesign.jobs.exporting import write_exports
from ptxdesign.jobs.options import Options
from ptxdesign.placement.outcome import Design
from ptxdesign.pulse.outcome import PulseDesign

_FIGURES = r"(excitation|flip_angle)(-\d+)?|kspace|waveforms|trajectory|slice_profile"
_DESIGN_FILES = rf"({_FIGURES})\.(png|pdf|svg)|pulse\.(npz|seq|ini)|report\.html"


def check_figures(formats: Sequence[str], width: str) -> list[str]:
    listed = [formats] if isinstance(formats, str) else list(formats)
    for ending in listed:
        require_choice("--formats", ending, ("png", "pdf", "svg"))
    require_choice("--width", width, ("single", "double"))
    return listed


def check_output(options: Options) -> None:
    check_figures(options.formats, options.width)
    if options.out is not None:
        require_writable(options.out)


def save(
    design: Design,
    out: Folder | None = None,
    *,
    no_report: bool = False,
    formats: Sequence[str] = (),
    width: str = "double",
) -> Path:
    """Write a design into `out`, replacing an earlier one there, or into a new folder. Returns the folder."""
    formats = check_figures(formats, width)

    def write(folder: Path) -> None:
        write_design(folder / "design.npz", design)
        write_json(folder / "summary.json", design.summary())
        if isinstance(design, PulseDesign):
            write_exports(folder, design)
        if not no_report:
            _write_report(design, folder, formats, width)

    return publish(out, "ptxdesign", write, _DESIGN_FILES)


def redraw(folder: Folder, out: Folder | None = None, *, formats: Sequence[str] = (), width: str = "double") -> Path:
    """Draw the figures and report.html again from a results folder alone, into that folder or `out`."""
    formats, design = check_figures(formats, width), load_design(folder)
    home = Path(folder) if Path(folder).is_dir() else Path(folder).parent
    return publish(out or home, "", lambda scratch: _write_report(design, scratch, formats, width))


def _write_report(design: Design, folder: Path, formats: Sequence[str], width: str) -> None:
    from ptxdesign.report.page import write_report

    write_report(design, folder, formats, width)
