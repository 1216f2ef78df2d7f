"""`Posterior`, the public face of a fit."""

import copy
import functools
import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from bayesbundle.bundle import file
from bayesbundle.bundle.bundle import Bundle
from bayesbundle.model.labels import AxisLabels
from bayesbundle.model.model import Model, model_of
from bayesbundle.model.tables import check_table, plain
from bayesbundle.posterior.advice import advise
from bayesbundle.posterior.arrays import gathered
from bayesbundle.posterior.core import (
    FORMAT,
    SUMMARY_COLUMNS,
    SUMMARY_FORMATS,
    PosteriorCore,
    evidence_line,
    flatten,
)
from bayesbundle.posterior.effects import shrinkage
from bayesbundle.posterior.methods import methods_text
from bayesbundle.runtime import notebook
from bayesbundle.runtime.errors import InputError, InputWarning, UntrustworthyWarning, check_known
from bayesbundle.runtime.files import write_rows
from bayesbundle.runtime.folders import BUNDLE, digest, new_run, settle
from bayesbundle.runtime.types import Array, PathLike
from bayesbundle.verdict.verdict import verdict_text


class Posterior:
    """Draws, and the evidence for or against trusting them. Get one from `fit` or `load`."""

    def __init__(self, result: PosteriorCore) -> None:
        self._result = result

    def __getitem__(self, name: str) -> Array:
        """Return a parameter's draws (chains, draws), with a last axis of groups if it has one.

        Args:
            name: One of `names`, or one group's, as in "ke[A]". An indexed name without its
                subscript, or a curve's, gives all its entries, with an axis for each index.
        """
        draws = self._result.draws
        if name in draws:
            return draws[name].copy()
        dataset = self._result.dataset
        if dataset and (own := gathered(dataset.spec, draws).get(name)):
            return own.array
        names, flat = flatten(draws, self._result.labels)
        check_known(name, [*draws, *names], f"the posterior has no {name!r}.")
        return flat[..., names.index(name)].copy()

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the parameters, and then of the definitions that depend on them alone."""
        return tuple(self._result.draws)

    @property
    def trustworthy(self) -> bool:
        """Whether the chains converged and the solver, if one ran, confirmed the draws."""
        return bool(self._result.run["trustworthy"])

    @property
    def verified(self) -> bool:
        """Whether the solver confirmed the draws, after correction if they needed it. It is true
        for a Pyro program that calls no solver, which leaves nothing to confirm."""
        return bool(self._result.run["verified"])

    @property
    def verdict(self) -> str:
        """Whether the draws can be trusted, and why, in plain words."""
        return verdict_text(self._result.run)

    @property
    def advice(self) -> list[str]:
        """What the posterior shows about the model and the data, each with what to try."""
        return list(self._advice)

    @functools.cached_property
    def _advice(self) -> list[str]:
        return advise(self._result)

    @property
    def run(self) -> dict[str, Any]:
        """The record of the fit, as in run.json."""
        return copy.deepcopy(self._result.run)

    @property
    def bundle(self) -> Bundle | None:
        """A bundle around the draws, which may take some seconds to train when first asked for.
        None if no network was wanted or could be trained, or the groups' schedules differ."""
        bundle = Bundle(core) if (core := self._result.whole_bundle) else None
        if bundle and bundle.problems:
            warnings.warn(bundle.problems[0], UntrustworthyWarning, stacklevel=2)
        return bundle

    @property
    def model(self) -> Model | None:
        """The model that was fitted, or None if it was a Pyro program."""
        return model_of(self._result.dataset.spec.as_written) if self._result.dataset else None

    @property
    def shrinkage(self) -> dict[str, float]:
        """Each random effect's shrinkage: one minus the sd of the groups' posterior means over the
        sd that they are drawn with. Near one, a group's data say little about its own value."""
        return shrinkage(self._result)

    @property
    def methods(self) -> str:
        """A paragraph for a paper, on the priors, the sampler, the checks and the versions,
        followed by the references that it cites."""
        return methods_text(self._result)

    def with_labels(self, labels: Mapping[str, Any]) -> "Posterior":
        """Return the same posterior with other words on the axes of its plots.

        Args:
            labels: As in the model file's `[labels]`, to which they are added.
        """
        result, labels = self._result, check_table(plain(labels))
        if not (dataset := result.dataset):
            AxisLabels.read(labels, self.names)
            merged = result.run.get("labels", {}) | labels
            return Posterior(replace(result, run=result.run | {"labels": merged}))
        return Posterior(
            replace(result, dataset=replace(dataset, spec=dataset.spec.with_labels(labels)))
        )

    def summary(self) -> Any:
        """Return a DataFrame with a row for each parameter, and the columns mean, sd, q05, q50,
        q95, ess_bulk, ess_tail and r_hat."""
        import pandas as pd

        return pd.DataFrame(self._result.table).set_index("parameter")

    def to_arviz(self) -> Any:
        """Return the fit as an InferenceData for ArviZ 0.x, or as a DataTree for 1.x."""
        from bayesbundle.posterior import inference_data

        return inference_data.to_arviz(self._result)

    def save(self, folder: PathLike) -> None:
        """Write summary.csv, posterior.nc, run.json and, if there is one, the bundle.

        Args:
            folder: Where to write them.
        """
        write_folder(self._result, folder, self._result.finished)

    @classmethod
    def load(cls, folder: PathLike) -> "Posterior":
        """Read an earlier fit.

        Args:
            folder: One that `save` or `bayesbundle fit` wrote.
        """
        from bayesbundle.posterior import inference_data

        settle(folder)
        result, saved = inference_data.read(Path(folder) / "posterior.nc")
        # If it was saved without one, a bundle in the folder is from some earlier fit.
        if saved and (path := Path(folder) / BUNDLE).exists():
            bundle = file.load(path)
            other = result.dataset and result.dataset.spec.system.difference(bundle.system)
            if other or saved not in (True, digest(file.identity(bundle))):
                why = f"another model, in which {other}" if other else "another run"
                message = f"{path}: this bundle is from {why}. It is left aside."
                warnings.warn(message, InputWarning, stacklevel=2)
            else:
                result = replace(result, bundle=bundle)
        return cls(result)

    def _table(self, method: str) -> str:
        formatters = {key: f"{{:{style}}}".format for key, style in SUMMARY_FORMATS.items()}
        options = {"float_format": "{:.4g}".format, "max_rows": 60, "index_names": False}
        return str(getattr(self.summary(), method)(formatters=formatters, **options))

    def _remarks(self) -> list[str]:
        run = self._result.run
        return [self.verdict, *evidence_line(run), *run["notes"], *self._advice]

    def __repr__(self) -> str:
        return self._table("to_string") + "\n\n" + "\n- ".join(self._remarks())

    def _repr_html_(self) -> str:
        return notebook.block([self._table("to_html"), *notebook.paragraphs(self._remarks())])


def write_folder(result: PosteriorCore, folder: PathLike, with_solves: bool) -> None:
    """Write a fit's folder. Without `with_solves`, the predictions are left out, and so is a bundle
    yet to be trained. Both are made from the draws when a loaded posterior is asked for them."""
    from bayesbundle.posterior import inference_data

    bundle = result.whole_bundle if with_solves else result.bundle
    content = file.to_bytes(bundle) if bundle else None
    with new_run(folder, "fit", result.run | {"format": FORMAT}, content) as staging:
        mark = digest(file.identity(bundle)) if bundle else None
        inference_data.write(result, staging / "posterior.nc", with_solves, mark)
        columns = (result.table[key].tolist() for key in SUMMARY_COLUMNS)
        write_rows(staging / "summary.csv", SUMMARY_COLUMNS, zip(*columns, strict=True))


def loaded(posterior: Posterior | PathLike) -> Posterior:
    """Return a Posterior as it is, or the one in a fit's folder."""
    return Posterior.load(posterior) if isinstance(posterior, str | os.PathLike) else posterior


def posterior_core(posterior: Posterior) -> PosteriorCore:
    """Return what a Posterior wraps, and refuse any other argument."""
    if not isinstance(posterior, Posterior):
        raise InputError(f"expected a Posterior, not a {type(posterior).__name__}. Call fit first.")
    return posterior._result
