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
from bayesbundle.posterior.bundle_training import USABLE_ERROR, NoBundle, train_on_draws
from bayesbundle.runtime.threads import one_blas_thread
from bayesbundle.runtime.types import Array, silent
from bayesbundle.runtime.versions import versions
from bayesbundle.verdict.diagnostics import MOST_R_HAT, convergence
from bayesbundle.verdict.verification import Verification

# The version of posterior.nc and run.json. Format 2 adds checksums.
FORMAT = 2
SUMMARY_COLUMNS = ("parameter", "mean", "sd", "q05", "q50", "q95", "ess_bulk", "ess_tail", "r_hat")
# How the columns are shown, where it is not with four digits.
SUMMARY_FORMATS = {"ess_bulk": ".0f", "ess_tail": ".0f", "r_hat": ".3f"}
LEAST_ESS = 400
MOST_DIVERGENT = 0.002
# A mode matters if it holds this share of the mass.
MATTERS = 0.01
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
    # Only for a user's own Pyro model: by site, its log likelihoods and its observations.
    pointwise: dict[str, Array] = field(default_factory=dict)
    observed: dict[str, Array] = field(default_factory=dict)
    # Only for one that `fit` has just run: it trains a bundle around the draws.
    train: Callable[[np.random.Generator], tuple[BundleCore, float]] | None = None

    @property
    def shape(self) -> tuple[int, int]:
        chains, draws, *_ = next(iter(self.draws.values())).shape
        return chains, draws

    @property
    def finished(self) -> bool:
        """A run that was cut short has no time for anything that needs solves."""
        return self.run.get("finished", True)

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
        """The model's parameters as `Coordinates` has them, thinned to `count` draws."""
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
    """Parameters, then definitions; and the labels of those that have a value per group."""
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
    """Names such as `lKa[3]`, and the draws (chains, draws, names)."""
    names = []
    for key, array in draws.items():
        indices = labels.get(key) or [",".join(map(str, i)) for i in np.ndindex(array.shape[2:])]
        names += [f"{key}[{index}]" for index in indices] if array.ndim > 2 else [key]
    return names, np.concatenate([a.reshape(*a.shape[:2], -1) for a in draws.values()], 2)


def shared_first(names: Iterable[str]) -> Array:
    """The order in which a summary's rows are shown."""
    return np.argsort([name.endswith("]") for name in names], kind="stable")


def cell_text(column: str, cell: str | float) -> str:
    """A cell of a summary, as the terminal and the report show it."""
    return cell if isinstance(cell, str) else format(cell, SUMMARY_FORMATS.get(column, ".4g"))


def location_columns(flat: Array) -> dict[str, Array]:
    """Of draws (draws, quantities)."""
    with np.errstate(all="ignore"):
        quantiles = np.quantile(flat, [0.05, 0.5, 0.95], axis=0)
        columns = {
            "mean": flat.mean(0),
            "sd": flat.std(0, ddof=1) if len(flat) > 1 else flat[0] * np.nan,
        }
    return columns | dict(zip(("q05", "q50", "q95"), quantiles, strict=True))


def reordered(arrays: Mapping[str, Array], check: Verification) -> dict[str, Array]:
    """Arrays (chains, draws, ...) after the check's correction."""
    if check.chosen is None:
        return dict(arrays)
    return {
        k: a.reshape(-1, *a.shape[2:])[check.chosen].reshape(a.shape) for k, a in arrays.items()
    }


def checked_stats(stats: Mapping[str, Array], check: Verification) -> dict[str, Array]:
    """Statistics of the draws follow them through resampling. Those of the transitions, such as
    divergences, stay as they happened."""
    errors = check.errors.reshape(stats["lp"].shape)
    return {**stats, **reordered({"lp": stats["lp"], "solver_error": errors}, check)}


def summarise(
    draws: Mapping[str, Array],
    labels: Mapping[str, Sequence[str]],
    check: Verification,
    most_ess: float = np.inf,
) -> dict[str, Array]:
    """Of draws before correction: resampling would hide how the chains mixed."""
    names, flat = flatten(draws, labels)
    mixing = convergence(flat)
    share, (after,) = 1.0, reordered({"": flat}, check).values()
    if check.chosen is not None:
        share = check.ess_share
    for key in ("ess_bulk", "ess_tail"):
        mixing[key] = np.minimum(mixing[key], most_ess) * share
    located = location_columns(after.reshape(-1, len(names)))
    return {"parameter": np.array(names), **located, **mixing}


def mixing_problems(
    table: Mapping[str, Array], stats: Mapping[str, Array], free: Array, least_ess: float
) -> list[str]:
    """Reasons to doubt that the chains converged. The table's first rows are parameters, and
    `free` marks those that their support does not fix. A definition may rightly be constant."""
    judged = np.pad(free, (0, len(table["parameter"]) - len(free)), constant_values=True)
    table, sampled = {k: x[judged] for k, x in table.items()}, np.flatnonzero(judged) < len(free)
    problems, names = [], table["parameter"]
    r_hat = np.nan_to_num(table["r_hat"], nan=0, posinf=np.inf)
    r_hat[sampled & ~(table["sd"] > 1e-14 * np.abs(table["mean"]))] = np.inf
    ess = np.minimum(table["ess_bulk"], table["ess_tail"])
    if r_hat.max() > MOST_R_HAT:
        problems.append(
            f"The chains disagree: R-hat is {r_hat.max():.3f} for {names[r_hat.argmax()]}, and "
            f"should be under {MOST_R_HAT}. Ask for more draws, or narrow the priors."
        )
    if ess.min() < least_ess:
        problems.append(
            f"There are only {ess.min():.0f} effective draws of {names[ess.argmin()]}, and "
            f"{least_ess:.0f} are needed. Ask for more draws."
        )
    diverging = stats.get("diverging", np.zeros(1))
    if diverging.mean() > MOST_DIVERGENT:
        problems.append(
            f"{diverging.sum()} transitions ({diverging.mean():.1%}) diverged, so part of the "
            "posterior may be missing. Narrow the priors, above all those of scales, and keep "
            "them out of where the equations have no solution."
        )
    return problems


def run_record(
    check: Verification, problems: list[str], notes: list[str], **facts: Any
) -> dict[str, Any]:
    """The content of run.json. `problems` are those of convergence."""
    unverified = [] if not check.reason else [f"The draws could not be verified: {check.reason}."]
    return {
        "format": FORMAT,
        "trustworthy": check.passed and not problems,
        "verified": check.passed,
        "converged": not problems,
        "problems": unverified + problems,
        "notes": notes,
        "verification": check.record(),
        **facts,
        "versions": versions(),
    }


def verdict(run: Mapping[str, Any]) -> str:
    """With the caveats: what could still make it false, and could not be ruled out."""
    return " ".join([_finding(run), *run.get("caveats", ())])


def _finding(run: Mapping[str, Any]) -> str:
    if not run["trustworthy"]:
        return " ".join(["Do not trust this posterior.", *run["problems"]])
    check = run["verification"]
    if run["sampler"] == "guide":
        return (
            "This posterior can be trusted. The guide's draws were weighted by the model, with "
            f"the solver in the bundle's place, and {check['ess_share']:.0%} of them count."
        )
    error = f"{check['log_likelihood_error_sd']:.2g} nats"
    if check["outcome"] == "corrected":
        return (
            "This posterior can be trusted. The chains converged, and the draws were reweighted "
            f"to match the solver, from which their log likelihood was off by {error}."
        )
    return (
        "This posterior can be trusted. The chains converged, and the solver confirms the "
        f"draws' log likelihood to {error}."
    )


def evidence_line(run: Mapping[str, Any]) -> list[str]:
    if not np.isfinite(run.get("log_evidence", np.nan)):
        return []
    return [f"The log evidence is {run['log_evidence']:.2f} ± {run['log_evidence_se']:.2g}."]
