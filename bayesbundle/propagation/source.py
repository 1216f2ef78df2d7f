"""Where the inputs come from: priors, ranges, torch distributions, points, or a posterior."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesbundle.dataset.binding import StudyDesign, design_of, rebind
from bayesbundle.dataset.dataset import Dataset, Group
from bayesbundle.expressions.arrays import by_name, to_numpy
from bayesbundle.expressions.graph import ONE, ZERO, number
from bayesbundle.model.distribution import Distribution
from bayesbundle.model.spec import ModelSpec
from bayesbundle.posterior.posterior import Posterior, posterior_core
from bayesbundle.propagation.design import shuffled
from bayesbundle.propagation.random_paths import NOISE_SEED, walked_on
from bayesbundle.runtime.errors import InputError, check_known, listed, refusing
from bayesbundle.runtime.types import Array


@dataclass(frozen=True)
class _Block:
    """Inputs that `draw(u, the values so far)` draws together, from `width` coordinates."""

    names: tuple[str, ...]
    width: int
    draw: Callable[[Array, dict[str, Array]], dict[str, Array]]
    # It ignores those coordinates, for lack of a quantile function.
    is_random: bool = False


def _single_block(name: str, width: int, distribution: Distribution) -> _Block:
    return _Block((name,), width, lambda u, known: {name: distribution.quantile(u, known)})


def _is_distribution(value: Any) -> bool:
    torch = sys.modules.get("torch")
    return bool(torch and isinstance(value, torch.distributions.Distribution))


def _torch_block(names: tuple[str, ...], distribution: Any) -> _Block:
    from bayesbundle.propagation.torch_inputs import quantile_function, sampled

    shape = distribution.batch_shape + distribution.event_shape
    if shape.numel() != len(names):
        raise InputError(
            f"the distribution for {', '.join(names)} has shape {tuple(shape)}. Give it one "
            "value for each name."
        )
    quantile = quantile_function(distribution)

    def draw(u: Array, known: dict[str, Array]) -> dict[str, Array]:
        x = quantile(u) if quantile else sampled(distribution, u)
        return by_name(names, x.reshape(len(u), 1, -1).astype(float))

    return _Block(names, len(names), draw, is_random=not quantile)


class Source:
    """The distribution of all inputs. Values are (draws, 1), or (draws, groups) where they differ
    by group. `count` is the number of given points, if there are any. Curves of time walk on
    `until` a time. With process noise, paths pass through the cells of the `fitted` data set."""

    def __init__(
        self, spec: ModelSpec, inputs: Any, weights: Any, data: Any, until: float = -np.inf
    ) -> None:
        self.spec, self.blocks, self.notes = spec, list[_Block](), list[str]()
        self.points: dict[str, Array] = {}
        self.fixed: dict[str, Array] = {}
        self.fitted: Dataset | None = None
        self.trustworthy, groups, columns, design = True, None, {}, None
        if data is not None or spec.own_data is not None:
            design = design_of(spec, data)
            self.spec, groups, columns = design.spec, design.groups, design.group_columns()
        if isinstance(inputs, Posterior):
            groups = self._take_posterior(inputs, groups)
        elif _is_distribution(inputs):
            self._take({self.spec.system.inputs: inputs})
        elif isinstance(inputs, Mapping) or hasattr(inputs, "columns"):
            self._take(inputs)
        elif inputs is not None:
            raise InputError(
                f"inputs is a {type(inputs).__name__}. Pass a dict by name, a torch distribution "
                "or a Posterior."
            )
        self.groups = self._groups(groups)
        self._go_on_at_random(inputs, data is not None, until)
        self._fill(columns)
        self._note_held_inputs(design, inputs, until)
        lengths = {len(x) for x in self.points.values()}
        if len(lengths) > 1:
            raise InputError("the inputs' arrays differ in length. Give one value for each point.")
        self.count = lengths.pop() if lengths else None
        is_array = weights is not None and not callable(weights)
        self._weights = self._checked(weights, self.count) if is_array else weights

    def _note_held_inputs(self, design: StudyDesign | None, inputs: Any, until: float) -> None:
        """Say which inputs are needed after their last value."""
        spec, fitted = self.spec, isinstance(inputs, Posterior) and posterior_core(inputs).dataset
        table = design or fitted
        filled = (table and table.input_times) or {}
        for key in sorted(spec.as_written.regimen.forcings.keys() & spec.regimen.forcings.keys()):
            if until > (last := spec.regimen.forcings[key].held_from(filled)):
                self.notes.append(
                    f"The input {key} keeps its last value from time {spec.system.clock(last):g} "
                    "on. To change that, give it later values."
                )

    def _go_on_at_random(self, inputs: Any, has_data: bool, until: float) -> None:
        fitted = posterior_core(inputs).dataset if isinstance(inputs, Posterior) else None
        since = fitted.end if fitted else self.spec.start
        spec, self.spec = self.spec, walked_on(self.spec, since, until)
        written = spec.as_written.curves.values() if spec.as_written is not spec else ()
        if any(x.of == spec.time and x.knots[-1] < until for x in written):
            self.notes.append("With an event table, a curve of time keeps its last value.")
        if not spec.system.noise:
            return
        self.blocks.append(_single_block(NOISE_SEED, 1, Distribution("Uniform", (ZERO, ONE))))
        if fitted and not has_data and spec.tables == fitted.spec.tables:
            self.fitted = fitted
            if self.spec is not spec:
                self.fitted = rebind(self.spec, fitted.columns, fitted.source, fitted.origin)
        elif fitted:
            self.notes.append(
                "The paths start afresh, and heed none of the fitted data. For those that do, pass "
                "the fit's own model and no data."
            )

    def _take(self, inputs: Any) -> None:
        known = [*self.spec.system.inputs, *self.spec.priors, *self.spec.foreign]
        for key, value in inputs.items():
            names = key if isinstance(key, tuple) else (key,)
            for name in names:
                check_known(name, known, f"inputs: the model has no {name!r}.")
            if _is_distribution(value):
                self.blocks.append(_torch_block(names, value))
                continue
            try:
                array = np.asarray(to_numpy(value), float)
            except (TypeError, ValueError):
                array = np.array(np.nan)
            if array.ndim > 1 or len(names) > 1 or not array.size or not np.isfinite(array).all():
                raise InputError(
                    f"inputs: {key!r} must be a finite number, a flat array of them, or a torch "
                    "distribution."
                )
            (self.points if array.ndim else self.fixed)[key] = array.reshape(-1, 1)

    def _take_posterior(
        self, posterior: Posterior, groups: list[Group] | None
    ) -> list[Group] | None:
        result, spec = posterior_core(posterior), self.spec
        count = result.shape[0] * result.shape[1]
        for key in dict.fromkeys([*spec.priors, *spec.system.inputs]):
            if key in result.draws and (result.draws[key].ndim == 2 or key in result.labels):
                self.points[key] = result.draws[key].reshape(count, -1)
        for key in () if groups else spec.system.inputs:
            if key in result.draws and key not in {*self.points, *spec.priors, *spec.ranges}:
                raise InputError(
                    f"the posterior has several values of {key!r} in each draw. Choose one: pass a "
                    f"dict such as {{{key!r}: posterior[{key!r}][..., 0].ravel()}} as the inputs."
                )
        if not self.points:
            raise InputError("the posterior has none of this model's parameters. Check the two.")
        if missing := [key for key in spec.priors if key not in self.points]:
            self.notes.append(f"The posterior lacks {', '.join(missing)}, so the prior stands in.")
        if not posterior.trustworthy:
            self.trustworthy = False
            self.notes.append("The posterior itself should not be trusted. Fit again first.")
        if not (fitted := result.dataset):
            return groups
        if other := spec.as_written.system.difference(fitted.spec.as_written.system):
            self.notes.append(
                f"The posterior is from another model, in which {other}. That suits a scenario; "
                "otherwise, fit this model."
            )
        if groups:
            self._match([g.label for g in groups], [g.label for g in fitted.groups])
            return groups
        written = fitted.spec.as_written
        if spec.regimen.columns and any(
            spec.table(k) != written.table(k) for k in ("inputs", "doses")
        ):
            raise InputError("this model's doses or inputs are not the fit's. Pass the data too.")
        if written is not fitted.spec and spec.tables == written.tables:
            self.spec = fitted.spec
        elif written is not fitted.spec and (spec.regimen.columns or not spec.regimen.doses):
            raise InputError(
                "this model is not the fit's, whose doses are a table's. Pass that too."
            )
        return fitted.groups

    def _match(self, labels: list[str], fitted: list[str]) -> None:
        """Fitted groups keep their own draws, and new ones get theirs from the priors."""
        own = self.spec.local.keys() & self.points.keys()
        new = [label for label in labels if label not in fitted]
        if own and new and len(new) < len(labels):
            raise InputError(
                f"the data's groups are not those of the posterior: {listed(new)} is new, and "
                "others are not. Pass fitted ones and new ones apart."
            )
        if own and new:
            self.notes.append(
                f"The groups are new, so {listed(sorted(own))} come from their priors."
            )
        for key in own:
            draws = self.points.pop(key)
            if not new:
                self.points[key] = draws[:, [fitted.index(label) for label in labels]]

    def _groups(self, groups: list[Group] | None) -> list[Group]:
        regimen = self.spec.regimen
        if groups is None:
            return [Group("", np.zeros(0), regimen.schedule(), {})]
        own = None if regimen.columns else regimen.schedule()
        return [Group(g.label, g.times, own or g.schedule, g.covariates) for g in groups]

    @property
    def names(self) -> list[str]:
        return [*self.fixed, *self.points, *(name for block in self.blocks for name in block.names)]

    def _fill(self, columns: dict[str, Array]) -> None:
        """What was not given comes from the data, its prior, or its range, in that order."""
        spec = self.spec
        for key in self.groups[0].covariates:
            if key not in self.names and key in spec.foreign:
                self.fixed[key] = np.array([[group.covariates[key] for group in self.groups]])
        for key, values in columns.items():
            if key not in self.names and np.isfinite(values).all():
                self.fixed[key] = values[None]
        for key, (low, high) in spec.ranges.items():
            if key not in self.names and key not in spec.priors:
                uniform = Distribution("Uniform", (number(low), number(high)))
                self.blocks.append(_single_block(key, 1, uniform))
        for key in spec.prior_order:
            prior = spec.priors[key]
            if key not in self.names and prior.names <= set(self.names):
                width = len(self.groups) if key in spec.local else 1
                self.blocks.append(_single_block(key, width, prior))
        for key in (*spec.system.inputs, *sorted(spec.quantities.names)):
            if key not in self.names:
                raise InputError(
                    f"{spec.source}: nothing gives a value for {key!r}. Give it a prior, a "
                    "constant or a range, or pass it in inputs or data."
                )
        for key, lacking in spec.moving_definitions(self.names).items():
            if lacking and key in spec.as_written.definitions:
                self.notes.append(
                    f"{key} is left out, since there is no one value of {listed(sorted(lacking))} "
                    "for each group. Pass that in inputs or data."
                )

    @property
    def dimension(self) -> int:
        return sum(block.width for block in self.blocks)

    @staticmethod
    def _checked(weights: Any, count: int | None) -> Array:
        with refusing("weights must be numbers. Give one for each point.", TypeError, ValueError):
            weights = np.asarray(to_numpy(weights), float)
        if weights.shape != (count,) or not np.all((weights >= 0) & np.isfinite(weights)):
            raise InputError("weights must be one finite number, not negative, for each point.")
        return weights

    def draw(self, indices: Array, u: Array) -> tuple[dict[str, Array], Array]:
        """Return the inputs' values and the weights at the design's points `u`. Given points are
        picked evenly from all, and the first time through they keep their order."""
        rows = shuffled(indices % self.count, self.count) if self.count else indices
        is_first = indices < (self.count or 0)
        rows[is_first] = np.sort(rows[is_first])
        return self.at(rows, u)

    def at(self, rows: Array, u: Array) -> tuple[dict[str, Array], Array]:
        """Return the values and the weights for these `rows` of any given points."""
        values, first, weights = dict(self.fixed), 0, np.ones(len(u))
        if self.count:
            values |= {key: x[rows] for key, x in self.points.items()}
            weights = self._weights[rows] if isinstance(self._weights, np.ndarray) else weights
        for block in self.blocks:
            values |= block.draw(u[:, first : first + block.width], values)
            first += block.width
        values = {key: np.broadcast_to(x, (len(u), x.shape[1])) for key, x in values.items()}
        if callable(self._weights):
            flat = {key: x[:, 0] if x.shape[1] == 1 else x for key, x in values.items()}
            weights = self._checked(self._weights(flat), len(u))
        return values, weights
