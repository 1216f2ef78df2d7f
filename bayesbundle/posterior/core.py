"""What a `Posterior` wraps: draws, their summary, and the record of how they were made."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayesbundle.bundle.core import BundleCore
from bayesbundle.dataset.dataset import Dataset
from bayesbundle.expressions.arrays import evaluate
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.residuals import residuals
from bayesbundle.model.labels import AxisLabels
from bayesbundle.posterior.bundle_training import USABLE_ERROR, NoBundle, train_on_draws
from bayesbundle.runtime.threads import one_blas_thread
from bayesbundle.runtime.types import Array, silent
from bayesbundle.runtime.versions import versions
from bayesbundle.verdict.diagnostics import convergence
from bayesbundle.verdict.facts import Facts
from bayesbundle.verdict.verification import Verification

# This is the version of posterior.nc and run.json. Format 2 adds checksums.
FORMAT = 2
# The summary table has these columns.
SUMMARY_COLUMNS = ("parameter", "mean", "sd", "q05", "q50", "q95", "ess_bulk", "ess_tail", "r_hat")
# Every other column is shown with four digits.
SUMMARY_FORMATS = {"ess_bulk": ".0f", "ess_tail": ".0f", "r_hat": ".3f", "time": ".8g"}
# A result's bundle is trained around at most this many of its draws.
BUNDLE_DRAWS = 1500


@dataclass(frozen=True, eq=False)
class PosteriorCore:
    """`draws` are (chains, draws, ...), and `labels` name the last axis of per-group ones.
    `table` has the columns of summary.csv. A user's own Pyro model has no `dataset`."""

    draws: dict[str, Array]
    labels: dict[str, list[str]]
    stats: dict[str, Array]
    table: dict[str, Array]
    run: dict[str, Any]
    dataset: Dataset | None
    bundle: BundleCore | None
    # A user's own Pyro model has its log likelihoods, observations and log priors here, by site.
    pointwise: dict[str, Array] = field(default_factory=dict)
    observed: dict[str, Array] = field(default_factory=dict)
    log_priors: dict[str, Array] = field(default_factory=dict)
    # If `fit` has just run such a model, this trains a bundle around the draws.
    train: Callable[[np.random.Generator], tuple[BundleCore, float]] | None = None

    @property
    def shape(self) -> tuple[int, int]:
        chains, draws, *_ = next(iter(self.draws.values())).shape
        return chains, draws

    @property
    def finished(self) -> bool:
        """Whether the run ended in time. If not, nothing that needs solves is added to it."""
        return self.run.get("finished", True)

    @property
    def least_ess(self) -> float:
        """The number of independent draws that these are worth, for the slowest parameter."""
        return float(np.fmin.reduce(self.table["ess_bulk"], initial=np.prod(self.shape)))

    @property
    def rests_on_study(self) -> bool:
        """Whether these are new groups from `update`. Their prior is then another fit's posterior,
        and not the model's own."""
        return self.run["sampler"] == "importance" and "update" not in self.run

    @property
    def axis_labels(self) -> AxisLabels:
        own = self.run.get("labels", {})
        return self.dataset.spec.axis_labels if self.dataset else AxisLabels.read(own, own)

    @functools.cached_property
    def whole_bundle(self) -> BundleCore | None:
        """The bundle that sampled. If an emulator or Gibbs sweeps did, one that is trained now."""
        engine = self.run["asked"]["engine"] if self.run.get("gibbs") else self.run["engine"]
        train = self._train_on_draws if self.dataset else self.train
        if self.bundle or engine != "bundle" or not train:
            return self.bundle
        try:
            with one_blas_thread():
                bundle, error = train(np.random.default_rng([self.run["seed"], 2]))
        except NoBundle:
            return None
        if error <= USABLE_ERROR:
            return bundle
        problem = (
            "This bundle is rough: at the posterior's draws it puts the log likelihood off by "
            f"{error:.2g} nats. The draws do not depend on it. Use the solver to be accurate."
        )
        return replace(bundle, training=bundle.training | {"problems": [problem]})

    def _train_on_draws(self, rng: np.random.Generator) -> tuple[BundleCore, float]:
        assert self.dataset is not None
        coordinates = Coordinates.of(self.dataset)
        points = rng.permutation(coordinates.points(self.values(BUNDLE_DRAWS)))
        return train_on_draws([(coordinates, points[np.isfinite(points).all(1)])], rng, silent)

    def values(self, count: int | None = None) -> dict[str, Array]:
        """Return the model's parameters as `Coordinates` has them, thinned to `count` draws."""
        assert self.dataset is not None
        total = self.shape[0] * self.shape[1]
        rows = np.linspace(0, total - 1, min(count or total, total)).astype(int)
        return {key: self.draws[key].reshape(total, -1)[rows] for key in self.dataset.spec.priors}

    @functools.cached_property
    def prior_values(self) -> dict[str, Array]:
        """Draws from the priors, laid out as `values`."""
        assert self.dataset is not None
        count = 4000 if len(self.dataset.groups) > 100 else 20_000
        return Coordinates.of(self.dataset).draw_values(np.random.default_rng(0), count)

    @functools.cached_property
    def residuals(self) -> dict[str, Array]:
        assert self.dataset is not None
        cells = sum(len(series.row) for series in self.dataset.series)
        return residuals(self.dataset, self.values(min(200_000 // cells + 2, 100)))


def named_draws(
    dataset: Dataset, values: Mapping[str, Array]
) -> tuple[dict[str, Array], dict[str, list[str]]]:
    """Return parameters and then definitions by name, and group labels for the per-group ones."""
    spec = dataset.spec
    derived = evaluate(list(spec.derived.values()), values)
    values = {**values, **dict(zip(spec.derived, derived, strict=True))}
    local = {*spec.local, *(k for k, e in spec.derived.items() if e.names & spec.local.keys())}
    labels = [group.label for group in dataset.groups]
    draws = {key: array if key in local else array[..., 0] for key, array in values.items()}
    return draws, {key: labels for key in values if key in local}


def flatten(
    draws: Mapping[str, Array], labels: Mapping[str, Sequence[str]]
) -> tuple[list[str], Array]:
    """Return scalar names such as `lKa[3]`, and the draws (chains, draws, names)."""
    names = []
    for key, array in draws.items():
        indices = labels.get(key) or [",".join(map(str, i)) for i in np.ndindex(array.shape[2:])]
        names += [f"{key}[{index}]" for index in indices] if array.ndim > 2 else [key]
    return names, np.concatenate([a.reshape(*a.shape[:2], -1) for a in draws.values()], 2)


def shared_first(names: Iterable[str]) -> Array:
    """Return the order in which a summary's rows are shown: those with a subscript come last."""
    return np.argsort([name.endswith("]") for name in names], kind="stable")


def cell_text(column: str, cell: str | float) -> str:
    """Return a cell of a summary, as the terminal and the report show it."""
    if isinstance(cell, str | bool | int | np.bool_):
        return str(cell)
    return "–" if np.isnan(cell) else format(cell, SUMMARY_FORMATS.get(column, ".4g"))


def location_columns(flat: Array) -> dict[str, Array]:
    """Return the mean, sd and quantiles of an array (draws, quantities)."""
    with np.errstate(all="ignore"):
        q05, q50, q95 = np.quantile(flat, [0.05, 0.5, 0.95], axis=0)
        sd = flat.std(0, ddof=1) if len(flat) > 1 else flat[0] * np.nan
        return {"mean": flat.mean(0), "sd": sd, "q05": q05, "q50": q50, "q95": q95}


def summarise(
    draws: Mapping[str, Array],
    labels: Mapping[str, Sequence[str]],
    verification: Verification,
    most_ess: float = np.inf,
) -> dict[str, Array]:
    """Return the columns of summary.csv. R-hat and the ESS are computed before any correction,
    because resampling would hide how the chains mixed."""
    names, flat = flatten(draws, labels)
    mixing = convergence(flat)
    share = verification.ess_share if verification.outcome == "corrected" else 1.0
    for key in ("ess_bulk", "ess_tail"):
        mixing[key] = np.minimum(mixing[key], most_ess) * share
    located = location_columns(verification.corrected(flat).reshape(-1, len(names)))
    return {"parameter": np.array(names), **located, **mixing}


def checked_posterior(
    facts: Facts, labels: dict[str, list[str]], run: dict[str, Any], bundle: BundleCore | None
) -> PosteriorCore:
    """Return the draws after any correction, with `run` completed into the content of run.json."""
    verification, lp = facts.verification, facts.stats["lp"]
    own = {
        "verified": verification.passed,
        "verification": verification.record(),
        "divergences": facts.divergences.count,
        "countable_transitions": facts.divergences.countable,
        "chains": lp.shape[0],
        "draws": lp.shape[1],
        "versions": versions(),
    }
    draws = {key: verification.corrected(x) for key, x in facts.draws.items()}
    # Statistics of the draws follow them through resampling. Those of the transitions, such as
    # divergences, stay as they happened.
    stats = facts.stats | {
        "lp": verification.corrected(lp),
        "solver_error": verification.corrected(verification.errors.reshape(lp.shape)),
    }
    record = {"format": FORMAT} | run | own
    return PosteriorCore(draws, labels, stats, facts.summary, record, None, bundle)


def evidence_line(run: Mapping[str, Any]) -> list[str]:
    if not np.isfinite(run.get("log_evidence", np.nan)):
        return []
    return [f"The log evidence is {run['log_evidence']:.2f} ± {run['log_evidence_se']:.2g}."]
