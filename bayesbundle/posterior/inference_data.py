"""ArviZ's layout for a result, and posterior.nc. No other module knows about ArviZ.

Every observed cell lies along the one axis `cell` of the one variable `observed`, so that
`az.loo` and `az.compare` need no arguments. They are in the order of their columns' names.
"""

import datetime
import json
import os
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from bayesbundle.dataset.binding import rebind
from bayesbundle.dataset.dataset import Dataset
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.noise.filtered import filtered
from bayesbundle.likelihood.prediction import pointwise, simulate, solve_groups
from bayesbundle.model.spec import ModelSpec
from bayesbundle.posterior import netcdf
from bayesbundle.posterior.arrays import gathered
from bayesbundle.posterior.core import FORMAT, PosteriorCore, named_draws
from bayesbundle.posterior.netcdf import NetcdfGroup
from bayesbundle.posterior.prior_sensitivity import log_priors_of
from bayesbundle.runtime.errors import place, refusing
from bayesbundle.runtime.files import check_format
from bayesbundle.runtime.types import Array, PathLike

# The prior groups hold so many draws, which is enough for a prior predictive plot.
_PRIOR_DRAWS = 1000
# To keep a file small, arrays over draws and cells are left out if each would hold more numbers.
_MOST_STORED = 10_000_000


def _numbered(axes: tuple[str, ...], shape: tuple[int, ...]) -> dict[str, Any]:
    """Return coordinates that number each axis from zero."""
    return {axis: ((axis,), np.arange(size)) for axis, size in zip(axes, shape, strict=True)}


def _storable(keys: Iterable[str]) -> dict[str, tuple[str, dict[str, str]]]:
    """Return, for each name, one that netCDF and ArviZ can hold, with attributes that give the
    original back."""
    found, taken = {}, {"chain", "draw", *(keys := list(keys))}
    for key in keys:
        new = key
        while "/" in new or (new in taken and (new != key or key in ("chain", "draw"))):
            new = new.replace("/", "_") if "/" in new else new + "_"
        taken.add(new)
        found[key] = new, {} if new == key else {"site": key}
    return found


def _draws(
    arrays: dict[str, Array], labels: dict[str, list[str]], dataset: Dataset | None = None
) -> NetcdfGroup:
    """Return a group of arrays (chains, draws, ...). Those in `labels` have an axis of groups. The
    entries of a data set's indexed names are gathered, with their dimensions."""
    indexed = gathered(dataset.spec, arrays) if dataset else {}
    axes = {axis.name: axis for own in indexed.values() for axis in own.axes}
    group = "group" if "group" not in {*arrays, *indexed, *axes} else "group label"
    coords = _numbered(("chain", "draw"), next(iter(arrays.values())).shape[:2])
    for key, axis in axes.items():
        coords[key] = (key,), [json.loads(x) if axis.is_numbered else x for x in axis.labels]
    variables, bases = {}, {key: base for base, own in indexed.items() for key in own.entries}
    for key, (new, attrs) in _storable(arrays).items():
        array = arrays[key]
        extra = [group] if key in labels else [f"{new}_dim_{i}" for i in range(array.ndim - 2)]
        if own := indexed.get(bases.get(key, "")):
            new, array, extra = bases[key], own.array, [*(x.name for x in own.axes), *extra]
            attrs = {"entries": json.dumps(own.entries)} if key == own.entries[0] else attrs
        if not own or key == own.entries[0]:
            variables[new] = (("chain", "draw", *extra), array, attrs)
        if key in labels:
            coords[group] = ((group,), labels[key])
    return NetcdfGroup(variables, coords)


def _cells(dataset: Dataset, array: Array) -> NetcdfGroup:
    """Return a group with the one variable `observed`, from an array (cells) or (chains, draws,
    cells)."""
    series, labels = dataset.series, np.array([group.label for group in dataset.groups])
    coords: dict[str, Any] = {
        "column": (("cell",), [s.column for s in series for _ in s.row]),
        "time": (("cell",), np.concatenate(list(map(dataset.times_of, series)))),
    }
    if dataset.spec.group_column:
        coords["group"] = (("cell",), labels[np.concatenate([s.group for s in series])])
    dims = ("chain", "draw", "cell")[-array.ndim :]
    return NetcdfGroup({"observed": (dims, array)}, coords | _numbered(dims, array.shape))


def _table(columns: dict[str, Array]) -> NetcdfGroup:
    """Headers may hold anything, so they are attributes and not variables' names."""
    numbered = enumerate(columns.items())
    return NetcdfGroup({f"column_{i}": (("row",), x, {"header": key}) for i, (key, x) in numbered})


def _predictions(result: PosteriorCore, dataset: Dataset) -> dict[str, NetcdfGroup]:
    """Return the groups that need solves: the pointwise log likelihood, the posterior predictive,
    and the prior with its predictive."""
    rng, values = np.random.default_rng([result.run["seed"], 1]), result.values()
    terms, simulated = [], []
    step = max(2_000_000 // sum(len(group.times) for group in dataset.groups), 1)
    for first in range(0, result.shape[0] * result.shape[1], step):
        part = {key: array[first : first + step] for key, array in values.items()}
        states = solve_groups(dataset, part)
        # With process noise, a cell's likelihood is that given the cells before it.
        seen = solve_groups(kalman, part) if (kalman := filtered(dataset)).unfiltered else states
        terms.append(np.hstack(list(pointwise(kalman, part, seen).values())))
        simulated.append(np.hstack(list(simulate(dataset, part, states, rng).values())))
    prior = Coordinates.of(dataset).draw_values(rng, _PRIOR_DRAWS)
    by_prior = simulate(dataset, prior, solve_groups(dataset, prior), rng)
    return {
        "log_likelihood": _cells(dataset, np.vstack(terms).reshape(*result.shape, -1)),
        "posterior_predictive": _cells(dataset, np.vstack(simulated).reshape(*result.shape, -1)),
        "prior": _draws(*named_draws(dataset, {key: x[None] for key, x in prior.items()}), dataset),
        "prior_predictive": _cells(dataset, np.hstack(list(by_prior.values()))[None]),
    }


def _groups(result: PosteriorCore, most_numbers: float) -> dict[str, NetcdfGroup]:
    """Return all of ArviZ's groups. Predictions are left out if each would hold over
    `most_numbers`."""
    groups = {"posterior": _draws(result.draws, result.labels, result.dataset)}
    groups["sample_stats"] = _draws(result.stats, {})
    if log_priors := log_priors_of(result):
        groups["log_prior"] = _draws(log_priors, result.labels, result.dataset)
    if result.pointwise:
        groups["log_likelihood"] = _draws(result.pointwise, {})
    if result.observed:
        sites = groups["observed_data"] = NetcdfGroup({})
        for key, (new, attrs) in _storable(result.observed).items():
            axes = tuple(f"{new}_dim_{i}" for i in range(result.observed[key].ndim))
            sites.variables[new] = (axes, result.observed[key], attrs)
    if dataset := result.dataset:
        # Two models of one table must pair their cells, however each lists its columns.
        dataset = replace(dataset, series=sorted(dataset.series, key=lambda series: series.column))
        observed = np.concatenate([series.values for series in dataset.series])
        groups["observed_data"] = _cells(dataset, observed)
        groups["constant_data"] = _table(dataset.columns)
        if dataset.event_table:
            groups["event_table"] = _table(dataset.event_table)
        if len(observed) * result.shape[0] * result.shape[1] <= most_numbers:
            groups |= _predictions(result, dataset)
    return groups


def to_arviz(result: PosteriorCore) -> Any:
    """Return the result in the container that the installed ArviZ expects."""
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz

    import xarray as xr

    groups = {k: xr.Dataset(g.variables, g.coords) for k, g in _groups(result, np.inf).items()}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def write(result: PosteriorCore, path: PathLike, with_solves: bool, bundle: str | None) -> None:
    """Write posterior.nc. It holds the whole result except the bundle, of which `bundle` is a
    digest. Predictions are included only `with_solves`."""
    dataset = result.dataset
    description = {
        "run": result.run,
        "summary": {key: column.tolist() for key, column in result.table.items()},
        "labels": result.labels,
        "has_bundle": bundle or False,
        "model": dataset and dataset.spec.tables,
        "origin": dataset and dataset.origin and dataset.origin.isoformat(),
    }
    if dataset and dataset.habits:
        description["habits"] = dataset.habits
    if dataset and dataset.spec.written is not dataset.spec.tables:
        description["written_model"] = dataset.spec.written
    attrs = {"bayesbundle_format": FORMAT, "bayesbundle": json.dumps(description)}
    netcdf.write(path, _groups(result, _MOST_STORED * with_solves), attrs)


def read(path: PathLike) -> tuple[PosteriorCore, bool | str]:
    """Return the result in a posterior.nc, and its bundle's digest if one was saved. Format 1 says
    only whether one was."""
    import xarray as xr

    cause = "this is missing, damaged, or not from bayesbundle. Give a folder that `fit` wrote."
    with refusing(f"{path}: {cause}", OSError, KeyError, ValueError, TypeError):
        if not os.path.isfile(path):
            raise FileNotFoundError
        with xr.open_datatree(netcdf.checked(path), engine="h5netcdf") as tree:
            tree.load()
        with place(str(path)):
            check_format(int(tree.attrs["bayesbundle_format"]), FORMAT)
        description = json.loads(tree.attrs["bayesbundle"])
        has_bundle = description.get("has_bundle", description["run"]["engine"] == "bundle")
        return _result(tree, description), has_bundle


def _result(tree: Any, description: dict[str, Any]) -> PosteriorCore:
    def arrays(group: str) -> dict[str, Array]:
        variables = tree[group].data_vars if group in tree.children else {}
        found = {}
        for key, array in variables.items():
            if "entries" not in array.attrs:
                found[array.attrs.get("site", str(key))] = array.values
                continue
            entries = json.loads(array.attrs["entries"])
            groups = array.shape[-1:] if entries[0] in description["labels"] else ()
            flat = array.values.reshape(*array.shape[:2], len(entries), *groups)
            found |= {entry: flat[:, :, i] for i, entry in enumerate(entries)}
        return found

    def columns(group: str) -> dict[str, Array]:
        return {x.attrs["header"]: x.values for x in tree[group].data_vars.values()}

    run, dataset, own = description["run"], None, dict[str, Any]()
    if description["model"]:
        spec = ModelSpec(description["model"], run["model"], None, description.get("written_model"))
        origin = description["origin"] and datetime.datetime.fromisoformat(description["origin"])
        dataset = rebind(spec, columns("constant_data"), run["data"], origin)
        dataset = replace(dataset, habits=description.get("habits", {}))
        if "event_table" in tree.children:
            texts = {key: x.astype(str) for key, x in columns("event_table").items()}
            dataset = replace(dataset, event_table=texts)
    else:
        own = {"pointwise": arrays("log_likelihood"), "observed": arrays("observed_data")}
        own["log_priors"] = arrays("log_prior")
    table = {key: np.array(column) for key, column in description["summary"].items()}
    draws, stats = arrays("posterior"), arrays("sample_stats")
    return PosteriorCore(draws, description["labels"], stats, table, run, dataset, None, **own)
