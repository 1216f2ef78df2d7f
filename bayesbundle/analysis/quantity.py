"""A number that a user names or writes as a formula, such as `log(2)/k` or `maximum(C)`."""

from collections.abc import Mapping

import numpy as np

from bayesbundle.dataset.dataset import Dataset
from bayesbundle.dataset.derived import derived_values
from bayesbundle.expressions.names import hidden_name
from bayesbundle.model.asked import quantities_with
from bayesbundle.runtime.errors import InputError, check_known, place
from bayesbundle.runtime.types import Array

_ASKED = hidden_name("asked", 1)


class Quantity:
    """A formula of the parameters, definitions and derived quantities of a data set's model. With
    a group's label at its end, as in `AUC[A]`, it is that group's."""

    def __init__(self, dataset: Dataset, text: str) -> None:
        spec, groups = dataset.spec, dataset.groups
        if not isinstance(text, str):
            raise InputError(f"expected a name or a formula in quotes, not {text!r}.")
        self._dataset, self.text, self._rows = dataset, text, list(range(len(groups)))
        formula, _, label = text.removesuffix("]").rpartition("[")
        if text not in spec.owners and label in dataset.labels and text.endswith("]"):
            self._rows = [dataset.labels.index(label)]
        else:
            formula = text
        with place(repr(text)):
            line = (
                formula if formula not in spec.derived else spec.table("definitions").get(formula)
            )
            if line is None:
                raise InputError("this follows from partial correlations. Name those.")
            self._quantities = quantities_with(spec, {_ASKED: str(line)})
            for key in sorted(self._quantities.names):
                known = [*spec.priors, *spec.covariates, *spec.derived, *spec.quantities.keys]
                check_known(key, known, f"the model has no {key!r}.")

    def __call__(self, values: Mapping[str, Array]) -> Array:
        """Return the quantity for each draw of `values` (draws, 1 or groups)."""
        dataset, count = self._dataset, len(next(iter(values.values())))
        own = {key: x[:, [g % x.shape[1] for g in self._rows]] for key, x in values.items()}
        groups = [dataset.groups[g] for g in self._rows]
        found = derived_values(dataset.spec, groups, own, dataset.end, self._quantities)[_ASKED]
        if found.shape[1] > 1:
            raise InputError(
                f"{self.text!r} differs between the groups. Name one, as in "
                f"{self.text}[{dataset.labels[0]}]."
            )
        return np.broadcast_to(found[:, 0], count)
