"""A model's unknown curves, with their credible bands."""

from typing import Any

import numpy as np

from bayesbundle.expressions.arrays import evaluate
from bayesbundle.expressions.graph import name, replace
from bayesbundle.model.spec import ModelSpec
from bayesbundle.posterior.posterior import Posterior, posterior_core
from bayesbundle.report.calendar_axis import show_dates
from bayesbundle.report.fit_plot import dataset_of, label_time
from bayesbundle.report.style import COLOURS, GREY, MOST_PANELS, label, legend_above, panels, plain
from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.types import Array, Arrays

_DRAWS = 1000
_POINTS = 300
_ARGUMENT = "the argument"


def _curve_at(spec: ModelSpec, key: str, x: Array, values: Arrays) -> Array:
    known = spec.system.known
    (formula,) = replace([known[key]], {known[spec.curves[key].argument]: name(_ARGUMENT)})
    return np.broadcast_to(
        evaluate([formula], values | {_ARGUMENT: x})[0],
        (len(values[spec.curves[key].values[0]]), len(x)),
    )


def plot_curves(posterior: Posterior) -> Any:
    """The median and the 50% and 90% bands of each of the model's `[curves]`, over its knots.

    Args:
        posterior: The fit of a Model that has some.

    Returns:
        A matplotlib Figure.
    """
    result = posterior_core(posterior)
    dataset = dataset_of(result)
    spec, values = dataset.spec.as_written, result.values(_DRAWS)
    if not spec.curves:
        raise InputError("this model has no [curves]. Use plot_fit or plot_corner.")
    keys = list(spec.curves)[:MOST_PANELS]
    figure, axes = panels(len(keys))
    for ax, key in zip(axes, keys, strict=True):
        curve = spec.curves[key]
        knots, is_timed = np.array(curve.knots), curve.of == spec.time
        # A stepwise curve's last value holds from its last knot on.
        last = knots[-1] + (knots[-1] - knots[-2]) * (curve.interpolation == "step")
        x = np.linspace(knots[0], max(last, dataset.end) if is_timed else last, _POINTS)
        x = np.unique([*x, *knots, *np.nextafter(knots[1:], -np.inf)])
        band = np.quantile(_curve_at(spec, key, x, values), [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
        for edges, alpha, text in ((band[::4], 0.18, "90%"), (band[1::2], 0.4, "50%")):
            ax.fill_between(x, *edges, color=COLOURS[0], alpha=alpha, linewidth=0, label=text)
        ax.plot(x, band[2], color=COLOURS[0], linewidth=1.3, label="median")
        ax.plot(
            knots,
            0 * knots,
            "|",
            color=GREY,
            transform=ax.get_xaxis_transform(),
            markersize=9,
            label="knots",
        )
        ax.set(
            xlabel=plain(spec.axis_labels.of(curve.of) or curve.of),
            ylabel=label(key, spec.axis_labels),
        )
        if is_timed:
            label_time(ax, dataset)
            show_dates(ax, dataset)
    legend_above(figure)
    return figure
