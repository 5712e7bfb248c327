"""Figures and the HTML page. Plot functions draw into the Matplotlib object given, or a new one, and return it.

They load on first use, so that a run without figures does not import Matplotlib.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ptxdesign.report.comparison import plot_error_against_k, plot_side_by_side, plot_tradeoff
    from ptxdesign.report.flip_angles import plot_flip_angle, plot_frequency_response
    from ptxdesign.report.images import plot_excitation
    from ptxdesign.report.kspace import plot_kspace, plot_trajectory
    from ptxdesign.report.style import new_figure, save_figure
    from ptxdesign.report.waveforms import plot_slice_profile, plot_waveforms

__all__ = [
    "new_figure",
    "plot_error_against_k",
    "plot_excitation",
    "plot_flip_angle",
    "plot_frequency_response",
    "plot_kspace",
    "plot_side_by_side",
    "plot_slice_profile",
    "plot_tradeoff",
    "plot_trajectory",
    "plot_waveforms",
    "save_figure",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module in (
            ("style", "images", "flip_angles", "kspace", "waveforms", "comparison") if name in __all__ else ()
        ):
            if found := getattr(import_module(f"{__name__}.{module}"), name, None):
                return found
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
