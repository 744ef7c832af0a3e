"""Which figures a model has."""

from matplotlib.figure import Figure

from controller.model.runtime import Model
from phasesync.evaluation.comparison import Comparison
from phasesync.figures.model import cycle_figure, phase_figure, sensitivity_figure
from phasesync.figures.off_cycle import amplitude_figure, has_plane, isochron_figure


def model_figures(model: Model, comparison: Comparison | None = None) -> dict[str, Figure]:
    """Every figure that suits this model, by name, with the truth if there is a comparison."""
    figures = {
        "phase": phase_figure(model, comparison),
        "cycle": cycle_figure(model, comparison),
        "sensitivity": sensitivity_figure(model, comparison),
    }
    if has_plane(model):
        figures["isochrons"] = isochron_figure(model, comparison)
    if comparison:
        figures["amplitude"] = amplitude_figure(comparison)
    return figures
