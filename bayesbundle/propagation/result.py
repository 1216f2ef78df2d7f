"""`Propagation`: what `propagate` found."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bayesbundle.bundle import file
from bayesbundle.bundle.bundle import Bundle, bundle_core
from bayesbundle.bundle.core import BundleCore
from bayesbundle.expressions.names import is_hidden
from bayesbundle.propagation.accumulator import (
    Accumulator,
    histogram,
    histogram_edges,
    weighted_quantiles,
)
from bayesbundle.propagation.propagator import Propagator
from bayesbundle.runtime.errors import InputError, check_known
from bayesbundle.runtime.files import flat, write_csv
from bayesbundle.runtime.folders import new_run
from bayesbundle.runtime.types import Array, PathLike
from bayesbundle.verdict.propagation import propagation_verdict


def index_of(name: str, names: Sequence[str]) -> int:
    check_known(name, names, f"there is no state or definition {name!r}.")
    return names.index(name)


@dataclass(frozen=True, eq=False)
class PropagationCore:
    """The content of a `Propagation`. `values`, `draws` and `weights` describe the kept draws, and
    `accumulator` all of them."""

    propagator: Propagator
    names: list[str]
    values: dict[str, Array]
    draws: Array
    weights: Array
    accumulator: Accumulator
    run: dict[str, Any]
    bundle: BundleCore | None = None


class Propagation:
    """The distribution of states, and of definitions that change with time, at the asked times.
    Statistics use every draw, and only the first draws are kept."""

    def __init__(self, core: PropagationCore) -> None:
        self._core = core

    def __getitem__(self, name: str) -> Array:
        """The kept draws (draws, times), which go with `weights` and `inputs`.

        Args:
            name: One of `names`.
        """
        return self._core.draws[..., index_of(name, self.names)].copy()

    @property
    def times(self) -> Array:
        """The times that were propagated to, in the order that the model's time runs."""
        return self._core.propagator.spec.system.clock(self._core.propagator.times.copy())

    @property
    def names(self) -> tuple[str, ...]:
        """The states and the definitions that change with time. With groups, as in "C[A]"."""
        return tuple(self._core.names)

    @property
    def weights(self) -> Array:
        """The weights of the kept draws, which sum to one."""
        return self._core.weights / self._core.weights.sum()

    @property
    def inputs(self) -> dict[str, Array]:
        """Each input's value in the kept draws."""
        values = self._core.values
        return {
            k: np.array(x[:, 0] if x.shape[1] == 1 else x)
            for k, x in values.items()
            if not is_hidden(k)
        }

    @property
    def bundle(self) -> Bundle | None:
        """The bundle that answered. None if there was none."""
        bundle = self._core.bundle
        return Bundle(bundle) if bundle else None

    @property
    def run(self) -> dict[str, Any]:
        """What happened, as in run.json."""
        return copy.deepcopy(self._core.run)

    @property
    def trustworthy(self) -> bool:
        """Whether the spot check passed, nearly all draws had a solution, the weights left enough
        effective points, and any posterior that they came from is trustworthy."""
        return bool(self._core.run["trustworthy"])

    @property
    def verdict(self) -> str:
        """A few sentences on whether the results can be trusted, and why."""
        return propagation_verdict(self._core.run)

    def quantiles(self, levels: Sequence[float]) -> Array:
        """Return the quantiles as an array (levels, times, names).

        Args:
            levels: Each from 0 to 1.
        """
        core, wanted = self._core, np.atleast_1d(np.asarray(levels, float))
        if not np.all((wanted >= 0) & (wanted <= 1)):
            raise InputError("a quantile's level must be between 0 and 1. Write 5% as 0.05.")
        if len(core.draws) == core.run["draws"]:
            return weighted_quantiles(core.draws, core.weights, wanted)
        return core.accumulator.quantiles(wanted)

    def summary(self) -> Any:
        """A DataFrame by time and state: mean, sd, q05, q50, q95."""
        import pandas as pd

        arrays = (*self._core.accumulator.moments(), *self.quantiles([0.05, 0.5, 0.95]))
        columns = dict(zip(("mean", "sd", "q05", "q50", "q95"), map(np.ravel, arrays), strict=True))
        return pd.DataFrame(
            columns, pd.MultiIndex.from_product([self.times, self.names], names=["time", "state"])
        )

    def histogram(self, *names: str, time: float) -> tuple[Array, Array]:
        """The density over one or two names. It uses every draw if `propagate` was asked for this
        histogram, and the kept draws otherwise.

        Args:
            *names: One or two of `names`.
            time: One of `times`.

        Returns:
            The density, and the edges (names, bins + 1).
        """
        core, accumulator = self._core, self._core.accumulator
        own = [index_of(name, self.names) for name in names]
        at = np.flatnonzero(np.isclose(self.times, time, rtol=1e-12, atol=0))
        if not len(at) or len(own) not in (1, 2):
            raise InputError("give one or two names, and one of the times that were propagated to.")
        if own in accumulator.wanted:
            k = accumulator.wanted.index(own)
            counts = accumulator.total.histograms[k][at[0]]
            edges = accumulator.histogram_edges[k][at[0]]
            total = accumulator.weights()[at[0], own].min()
        else:
            x = core.draws[:, at[0], own]
            edges = histogram_edges(x, core.weights, core.run["bins"])
            counts = histogram(x, core.weights, edges)
            total = core.weights @ np.isfinite(x).all(1)
        return counts / (total * np.prod(edges[:, 1] - edges[:, 0])), edges.copy()

    def save(self, folder: PathLike) -> None:
        """Write summary.csv, draws.npz, run.json and, if there is one, the bundle.

        Args:
            folder: Where to write them.
        """
        bundle = file.to_bytes(bundle_core(self.bundle)) if self.bundle else None
        with new_run(folder, "propagate", self._core.run, bundle) as staging:
            self._write(staging)

    def _write(self, folder: Path) -> None:
        arrays = {"times": self.times, "names": np.array(self.names), "weights": self.weights}
        arrays |= {"draws": self._core.draws} | {f"input.{k}": x for k, x in self.inputs.items()}
        write_csv(folder / "summary.csv", flat(self.summary()))
        np.savez(folder / "draws.npz", allow_pickle=False, **arrays)

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format, max_rows=60)
        return "\n".join([table, "", self.verdict, *self._core.run["notes"]])


def propagation_core(propagation: Propagation) -> PropagationCore:
    if not isinstance(propagation, Propagation):
        raise InputError(f"expected a Propagation, not a {type(propagation).__name__}.")
    return propagation._core
