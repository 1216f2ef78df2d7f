"""`identifiability`: what a set of measurements can determine, before any fit."""

from typing import Any

import numpy as np

from bayesbundle.analysis.answer import Answer, run_record
from bayesbundle.dataset.binding import bind
from bayesbundle.dataset.dataset import Dataset
from bayesbundle.inference.search.starts import ModelStarts
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.jacobian import free_parameters
from bayesbundle.likelihood.noise.filtered import filtered
from bayesbundle.likelihood.structure import MOST_PARAMETERS, NULL, structure_of
from bayesbundle.model.model import Model, spec_of
from bayesbundle.runtime.errors import InputError, check_count, with_warning
from bayesbundle.runtime.threads import one_blas_thread
from bayesbundle.runtime.types import PathLike
from bayesbundle.verdict.analysis import check_rank


class Identifiability(Answer):
    """The parameters that some measurements cannot determine, however small their noise."""

    @property
    def undetermined(self) -> list[str]:
        """Those that can change, alone or together, and leave every observation as it was."""
        return list(self._run["undetermined"])

    @property
    def combinations(self) -> list[str]:
        """What the measurements do determine of those, such as `"a*b"`."""
        return list(self._run["combinations"])

    def summary(self) -> Any:
        """Return a DataFrame by parameter: whether it is `determined`, and its `loading`, from 0 to
        1, on the directions along which nothing observed changes."""
        return self._tables["summary"].copy()

    def __repr__(self) -> str:
        return self.verdict


def identifiability_of(dataset: Dataset, seed: int = 0) -> Identifiability:
    import pandas as pd

    spec, rng, seen = dataset.spec, np.random.default_rng(seed), filtered(dataset)
    if (count := len(free_parameters(seen))) > MOST_PARAMETERS or not count:
        raise InputError(
            f"{spec.source}: identifiability is found for 1 to {MOST_PARAMETERS} parameters "
            f"besides random effects, and this has {count:,}."
        )
    coordinates = Coordinates.of(seen)
    nominal = ModelStarts(coordinates, rng).nominal()
    with one_blas_thread():
        found = structure_of(seen, rng, [] if nominal is None else [coordinates.values(nominal)])
    if found is None:
        raise InputError(
            f"{spec.source}: the equations could not be solved at any point that was tried, so "
            "their identifiability is unknown. Give [nominal] values, or narrow the priors."
        )
    notes = []
    if count < coordinates.dimension:
        notes.append(
            "Random effects and a curve's steps are taken as known, and what they are drawn from "
            "is judged so. A variance needs more: several observations of each effect."
        )
    run = run_record(
        "identifiability",
        check_rank(found.is_clear),
        notes,
        model=spec.source,
        data=dataset.source,
        parameters=count,
        undetermined=found.undetermined,
        combinations=found.combinations,
        singular_values=found.singular_values.tolist(),
        threshold=NULL,
        seed=int(seed),
    )
    columns = {
        "determined": [x not in found.undetermined for x in found.names],
        "loading": found.loadings,
    }
    summary = pd.DataFrame(columns, pd.Index(found.names, name="parameter"))
    return Identifiability(run, {"summary": summary}, spec.as_written)


def identifiability(model: Model | PathLike, data: Any = None, *, seed: int = 0) -> Identifiability:
    """Find the parameters that these measurements could not determine even without noise.

    The table's times, columns, doses and groups count. Its values only say where to look. It finds
    parameters that can slide, and not separate solutions such as a swap of two rates.

    Args:
        model: A `Model` or its file, as for `fit`.
        data: As for `fit`.
        seed: Chooses the points at which the model is examined.

    Returns:
        Those parameters, and the combinations of them that are determined.
    """
    check_count("seed", seed, 0)
    return with_warning(identifiability_of(bind(spec_of(model), data), seed))
