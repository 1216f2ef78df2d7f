"""The figures of a population: predictions, prediction errors, and effects against covariates."""

import textwrap
from typing import Any

import numpy as np
from scipy import special

from bayesbundle.analysis.populations.studies import predictions
from bayesbundle.data import cells
from bayesbundle.data.candidates import is_filled
from bayesbundle.dataset.dataset import LIMIT, Dataset
from bayesbundle.posterior.core import PosteriorCore
from bayesbundle.posterior.effects import covariates_of, shrinkage, standard_effects
from bayesbundle.report.fit_plot import dataset_of, time_label
from bayesbundle.report.style import COLOURS, GREY, INK, label, panels, plain, short_label, wrapped
from bayesbundle.runtime.types import Array

# With fewer groups, each one's own panel says it all.
FEWEST_GROUPS = 5
# These keep the figures to the size of a page.
_MOST_COLUMNS = 6
_MOST_EFFECTS = 8
_MOST_COVARIATES = 5


def plot_predictions(result: PosteriorCore) -> Any:
    dataset = dataset_of(result)
    shown = dataset.series[:_MOST_COLUMNS]
    figure, axes = panels(2 * len(shown), 2, (4.0, 3.4))
    for k, kind in enumerate(("population", "individual")):
        predicted = predictions(result, dataset, typical=not k)
        for ax, series in zip(axes[k::2], shown, strict=True):
            exact = series.data[LIMIT] == cells.EXACT
            x, y = predicted[series.column][exact], series.values[exact]
            ax.plot(x, y, "o", color=INK, markersize=2.5, alpha=0.6)
            ax.axline((series.values[0],) * 2, slope=1, color=COLOURS[1], linewidth=1)
            ax.set(
                xlabel=f"{kind} prediction", ylabel=short_label(series.column, result.axis_labels)
            )
    return figure


def plot_npde(dataset: Dataset, records: Any) -> Any:
    """Plot a row for each column: its NPDE against normal quantiles, time and the prediction."""
    shown = list(records.dropna(subset="NPDE").groupby("column", sort=False))[:_MOST_COLUMNS]
    figure, axes = panels(3 * len(shown), 3, (3.4, 2.8))
    for row, (column, own) in enumerate(shown):
        errors, after_dose = own["NPDE"].to_numpy(), own["time_after_dose"].to_numpy()
        has_repeats = (
            not np.allclose(np.ptp(own["time"] - after_dose), 0) and np.isfinite(after_dose).any()
        )
        normal = special.ndtri((np.argsort(np.argsort(errors)) + 0.5) / len(errors))
        across = {
            "normal quantile": normal,
            **(
                {"time after dose": after_dose}
                if has_repeats
                else {time_label(dataset): own["time"]}
            ),
            "population prediction": own["PRED"],
        }
        for ax, (title, x) in zip(axes[3 * row :], across.items(), strict=False):
            ax.axhspan(-1.96, 1.96, color=COLOURS[0], alpha=0.12, linewidth=0)
            ax.axline((0, 0), slope=float(x is normal), color=COLOURS[1], linewidth=1)
            ax.plot(x, errors, "o", color=INK, markersize=2.5, alpha=0.6)
            ax.set_xlabel(title)
            if x is not normal and np.nanmax(x) > 30 * np.nanmedian(x) > 0:
                ax.set_xscale("symlog", linthresh=np.nanmedian(x))
                ax.set_xlim(left=min(np.nanmin(x), 0))
        axes[3 * row].set_ylabel(
            wrapped(f"NPDE of {dataset.spec.axis_labels.of(column) or column}")
        )
    return figure


def _explained(values: Array, effect: Array) -> float:
    """Return the share of an effect's variance that a covariate explains, beyond chance."""
    filled = is_filled(values)
    x, y = values[filled], effect[filled] - effect[filled].mean()
    columns = x[:, None] == np.unique(x) if x.dtype.kind == "U" else np.column_stack([x, 1 + 0 * x])
    left = y - columns @ np.linalg.lstsq(columns * 1.0, y)[0]
    return float(1 - left @ left / (y @ y + 1e-300) - (columns.shape[1] - 1) / len(y))


def _chosen_covariates(dataset: Dataset, effects: list[Array]) -> tuple[dict[str, Array], str]:
    """Return those that go most with any effect, and a sentence on the columns that are left
    out."""
    columns = covariates_of(dataset)
    usable = [key for key, x in columns.items() if len(np.unique(x[is_filled(x)])) > 1]
    ranked = sorted(usable, key=lambda key: -max(_explained(columns[key], x) for x in effects))
    reasons = {
        "as they explain less": ranked[_MOST_COVARIATES:],
        "as they are the same for all": [
            k for k, x in columns.items() if k not in usable and is_filled(x).any()
        ],
        "as they are neither numbers nor a few labels": [
            k for k, x in columns.items() if not is_filled(x).any()
        ],
    }
    parts = [f"Left out, {why}: {', '.join(keys)}." for why, keys in reasons.items() if keys]
    return {key: columns[key] for key in usable if key in ranked[:_MOST_COVARIATES]}, " ".join(
        parts
    )


def plot_effects(result: PosteriorCore) -> Any:
    """Plot a row for each effect: its histogram, and then the effect against each covariate."""
    dataset, shrunk, labels = dataset_of(result), shrinkage(result), result.axis_labels
    effects = list(standard_effects(result).items())[:_MOST_EFFECTS]
    covariates, left_out = _chosen_covariates(dataset, [x for _, x in effects])
    width = 1 + len(covariates)
    figure, axes = panels(len(effects) * width, width, (2.2, 2.1))
    for row, (key, effect) in enumerate(effects):
        first, *others = axes[row * width : (row + 1) * width]
        first.hist(effect, 12, orientation="horizontal", color=COLOURS[0], alpha=0.55)
        first.set(ylabel=f"effect on {label(key, labels)}", xticks=[])
        first.set_title(f"shrinkage {shrunk[key]:.0%}", fontsize=10)
        for ax, (column, values) in zip(others, covariates.items(), strict=True):
            x, y = values[is_filled(values)], effect[is_filled(values)]
            ax.axhline(0, color=GREY, linewidth=0.8)
            if x.dtype.kind == "U":
                levels, x = np.unique(x, return_inverse=True)
                texts = [plain(level[:10]) for level in levels]
                ax.set_xticks(
                    range(len(levels)), texts, fontsize=8, rotation=30 * (len(levels) > 2)
                )
                trend = np.array([y[x == k].mean() for k in range(len(levels))])
            else:
                trend = np.polyval(np.polyfit(x, y, 1), np.unique(x))
            ax.plot(x, y, "o", color=INK, markersize=2.5)
            ax.plot(np.unique(x), trend, color=COLOURS[1])
            ax.set_xlabel(short_label(column, labels))
    if left_out:
        figure.supxlabel(
            plain(textwrap.fill(left_out, int(14 * figure.get_figwidth()))), fontsize=9
        )
    return figure
