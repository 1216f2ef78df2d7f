"""The intervals that move with the priors' strength."""

from typing import Any

from bayesbundle.posterior.posterior import Posterior, loaded, posterior_core
from bayesbundle.report.style import COLOURS, GREY, MOST_PANELS, label, panels
from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.types import PathLike

_STRENGTHS = {"weaker": "half", "now": "as given", "stronger": "twice"}


def plot_prior_sensitivity(posterior: Posterior | PathLike) -> Any:
    """The median and the 90% interval of each result that is sensitive to the priors, at half and
    at twice their strength.

    Args:
        posterior: A fit, or its folder.

    Returns:
        A matplotlib Figure, of the 12 that move most.
    """
    result = posterior_core(loaded(posterior))
    found = result.run.get("prior_sensitivity")
    if not found:
        raise InputError("this fit records nothing that moves with the priors' strength.")
    names = sorted(found, key=lambda key: -found[key]["shift"])[:MOST_PANELS]
    figure, axes = panels(len(names), 3, (3.2, 1.6), (4.6, 1.9))
    for ax, name in zip(axes, names, strict=True):
        for row, key in enumerate(_STRENGTHS):
            (low, middle, high), colour = found[name][key], COLOURS[0] if key == "now" else GREY
            ax.plot([low, high], [row, row], color=colour, linewidth=2.5)
            ax.plot(middle, row, "o", color=colour)
        ax.set_yticks(range(len(_STRENGTHS)), _STRENGTHS.values())
        ax.locator_params("x", nbins=3)
        ax.set(xlabel=label(name, result.axis_labels), ylim=(2.6, -0.6))
    figure.supylabel("priors' strength", fontsize=10)
    return figure
