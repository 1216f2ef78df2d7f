"""`Propagation`: what `propagate` found."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesbundle._errors import InputError, suggest
from bayesbundle._files import atomic, make_folder, write_csv, write_json
from bayesbundle._types import Array, PathLike
from bayesbundle.bundle.bundle import Bundle
from bayesbundle.propagation.carrier import Carrier
from bayesbundle.propagation.tally import Tally, histogram, histogram_edges, weighted_quantiles


def index_of(name: str, names: Sequence[str]) -> int:
    if name not in names:
        raise InputError(f"there is no state or definition {name!r}. {suggest(name, names)}")
    return names.index(name)


@dataclass(frozen=True, eq=False)
class Outcome:
    """`values`, `draws` and `weights` are those of the kept draws, and `tally` is of all."""

    carrier: Carrier
    values: dict[str, Array]
    draws: Array
    weights: Array
    tally: Tally
    run: dict[str, Any]


class Propagation:
    """The distribution of states, and of definitions that change with time, at the asked times.

    Statistics use every draw. `propagation["x"]` is the kept draws (draws, times), which go with
    `weights` and `inputs`.
    """

    def __init__(self, outcome: Outcome) -> None:
        self._outcome = outcome

    def __getitem__(self, name: str) -> Array:
        return self._outcome.draws[..., index_of(name, self.names)].copy()

    @property
    def times(self) -> Array:
        return self._outcome.carrier.times.copy()

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._outcome.carrier.names)

    @property
    def weights(self) -> Array:
        """They sum to one."""
        return self._outcome.weights / self._outcome.weights.sum()

    @property
    def inputs(self) -> dict[str, Array]:
        return {
            k: np.array(x[:, 0] if x.shape[1] == 1 else x) for k, x in self._outcome.values.items()
        }

    @property
    def bundle(self) -> Bundle | None:
        """None if the solver answered throughout."""
        surrogate = self._outcome.carrier.surrogate
        return Bundle(surrogate) if surrogate else None

    @property
    def run(self) -> dict[str, Any]:
        """What happened, as in run.json."""
        return copy.deepcopy(self._outcome.run)

    @property
    def trustworthy(self) -> bool:
        return bool(self._outcome.run["trustworthy"])

    @property
    def verdict(self) -> str:
        run = self._outcome.run
        if not self.trustworthy:
            return " ".join(["Do not trust these results.", *run["problems"]])
        return (
            "These results can be trusted. On a spot check, the states differ from a tight "
            f"solver's by at most {100 * run['error']:.2g}% of their spread."
        )

    def quantiles(self, levels: Sequence[float]) -> Array:
        """(levels, times, names)"""
        outcome, wanted = self._outcome, np.atleast_1d(np.asarray(levels, float))
        if not np.all((wanted >= 0) & (wanted <= 1)):
            raise InputError("a quantile's level must be between 0 and 1. Write 5% as 0.05.")
        if len(outcome.draws) == outcome.run["draws"]:
            return weighted_quantiles(outcome.draws, outcome.weights, wanted)
        return outcome.tally.quantiles(wanted)

    def summary(self) -> Any:
        """A DataFrame by time and state: mean, sd, q05, q50, q95."""
        import pandas as pd

        arrays = (*self._outcome.tally.moments(), *self.quantiles([0.05, 0.5, 0.95]))
        columns = dict(zip(("mean", "sd", "q05", "q50", "q95"), map(np.ravel, arrays), strict=True))
        return pd.DataFrame(
            columns, pd.MultiIndex.from_product([self.times, self.names], names=["time", "state"])
        )

    def histogram(self, *names: str, time: float) -> tuple[Array, Array]:
        """The density over one or two names, and the edges (names, bins + 1). It uses every draw
        if `propagate` was asked for this histogram, and the kept draws otherwise."""
        outcome, tally, own = (
            self._outcome,
            self._outcome.tally,
            [index_of(n, self.names) for n in names],
        )
        at = np.flatnonzero(np.isclose(self.times, time, rtol=1e-12, atol=0))
        if not len(at) or len(own) not in (1, 2):
            raise InputError("give one or two names, and one of the times that were propagated to.")
        if own in tally.wanted:
            k = tally.wanted.index(own)
            counts, edges = tally.total.histograms[k][at[0]], tally.histogram_edges[k][at[0]]
            total = tally.weights()[at[0], own].min()
        else:
            x = outcome.draws[:, at[0], own]
            edges = histogram_edges(x, outcome.weights, outcome.run["bins"])
            counts, total = (
                histogram(x, outcome.weights, edges),
                outcome.weights @ np.isfinite(x).all(1),
            )
        return counts / (total * np.prod(edges[:, 1] - edges[:, 0])), edges.copy()

    def save(self, folder: PathLike) -> None:
        """Write summary.csv, draws.npz, run.json and, if there is one, the bundle."""
        folder = make_folder(folder)
        write_csv(folder / "summary.csv", self.summary().reset_index())
        arrays = {"times": self.times, "names": np.array(self.names), "weights": self.weights}
        arrays |= {"draws": self._outcome.draws} | {f"input.{k}": x for k, x in self.inputs.items()}
        with atomic(folder / "draws.npz") as scratch:
            np.savez(scratch, allow_pickle=False, **arrays)
        if self.bundle:
            self.bundle.save(folder / "bundle.safetensors")
        write_json(folder / "run.json", self._outcome.run)

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format, max_rows=60)
        return "\n".join([table, "", self.verdict, *self._outcome.run["notes"]])


def outcome_of(propagation: Propagation) -> Outcome:
    if not isinstance(propagation, Propagation):
        raise InputError(f"expected a Propagation, not a {type(propagation).__name__}.")
    return propagation._outcome
