"""A paragraph for a paper's methods: the model, the priors, the sampler, the checks, and their
sources."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from bayesbundle.data.cells import EXACT
from bayesbundle.dataset.dataset import LIMIT, Dataset
from bayesbundle.posterior.core import PosteriorCore
from bayesbundle.runtime.errors import counted, listed

# A list of distributions stops at so many characters, and then refers to the model file.
_LONGEST_LIST = 800
_SOURCES = {
    "Hoffman and Gelman 2014": "Hoffman MD, Gelman A (2014). The No-U-Turn Sampler: adaptively "
    "setting path lengths in Hamiltonian Monte Carlo. Journal of Machine Learning Research "
    "15:1593-1623.",
    "Foreman-Mackey et al. 2013": "Foreman-Mackey D, Hogg DW, Lang D, Goodman J (2013). emcee: the "
    "MCMC hammer. Publications of the Astronomical Society of the Pacific 125:306-312.",
    "Bingham et al. 2019": "Bingham E, et al. (2019). Pyro: deep universal probabilistic "
    "programming. Journal of Machine Learning Research 20(28):1-6.",
    "Flamant et al. 2020": "Flamant C, Protopapas P, Sondak D (2020). Solving differential "
    "equations using neural network solution bundles. arXiv:2006.14372.",
    "Vehtari et al. 2021": "Vehtari A, Gelman A, Simpson D, Carpenter B, Bürkner PC (2021). "
    "Rank-normalization, folding, and localization: an improved R-hat for assessing convergence of "
    "MCMC. Bayesian Analysis 16:667-718.",
    "Vehtari et al. 2024": "Vehtari A, Simpson D, Gelman A, Yao Y, Gabry J (2024). Pareto smoothed "
    "importance sampling. Journal of Machine Learning Research 25(72):1-58.",
    "Kallioinen et al. 2024": "Kallioinen N, Paananen T, Bürkner PC, Vehtari A (2024). Detecting "
    "and diagnosing prior and likelihood sensitivity with power-scaling. Statistics and Computing "
    "34:57.",
    "Meng and Wong 1996": "Meng XL, Wong WH (1996). Simulating ratios of normalizing constants via "
    "a simple identity: a theoretical exploration. Statistica Sinica 6:831-860.",
}
_SAMPLERS = {
    "nuts": "the No-U-Turn sampler (Hoffman and Gelman 2014)",
    "pyro": "Pyro's No-U-Turn sampler (Hoffman and Gelman 2014; Bingham et al. 2019)",
    "emcee": "emcee's ensemble sampler (Foreman-Mackey et al. 2013)",
    "importance": "Pareto-smoothed importance resampling of an earlier posterior (Vehtari et al. "
    "2024)",
    "guide": "a variational guide, corrected by Pareto-smoothed importance resampling (Vehtari et "
    "al. 2024)",
    "user": "a sampler of our own choice",
}


def _distributions(table: Mapping[str, Any]) -> str:
    entries = [f"{key} ~ {text}" for key, text in table.items()]
    fitting = int(np.sum(np.cumsum([len(entry) for entry in entries]) <= _LONGEST_LIST))
    shown = entries[: max(fitting, 1)]
    more = len(entries) - len(shown)
    return "; ".join(shown) + f"; and {more:,} more in the model file" * bool(more)


def _model(dataset: Dataset) -> Iterator[str]:
    spec = dataset.spec.as_written
    cells, states = sum(len(x.row) for x in dataset.series), len(spec.system.visible_states)
    kind = "stochastic" if spec.system.noise else "delay" if spec.system.delays else "ordinary"
    groups = f" in {len(dataset.groups):,} groups" * (len(dataset.groups) > 1)
    yield (
        f"A system of {kind} differential equations with {counted(states, 'state')} was "
        f"fitted to {cells:,} observations{groups}."
    )
    yield f"The observations were modelled as {_distributions(spec.tables['observations'])}."
    if censored := sum(int(np.sum(x.data[LIMIT] != EXACT)) for x in dataset.series):
        yield (
            f"For {counted(censored, 'censored value')}, the likelihood was the probability of "
            "lying beyond the limit."
        )
    if priors := spec.tables.get("priors"):
        yield f"The priors were {_distributions(priors)}."
    if own := spec.tables.get("groups", {}).get("priors"):
        yield f"Each {spec.group_column} had its own {_distributions(own)}."
    for stem, entry in spec.tables.get("groups", {}).get("correlations", {}).items():
        yield (
            f"The correlations {stem} of {listed(entry['of'])} had the prior "
            f"{entry.get('prior', 'LKJ(2)')}."
        )
    if spec.occasions:
        yield (
            "Each occasion had its own "
            f"{_distributions(spec.tables['groups']['occasions']['priors'])}."
        )
    for key, entry in spec.tables.get("curves", {}).items():
        yield (
            f"The function {key} of {entry['of']} had a random walk as its prior, which began at "
            f"{entry['first']} and had normal steps of sd {entry['step']} between knots."
        )


def _sampling(run: Mapping[str, Any]) -> Iterator[str]:
    how = (
        "Metropolis-within-Gibbs sweeps over the groups"
        if run.get("gibbs")
        else _SAMPLERS[run["sampler"]]
    )
    if run["sampler"] == "nuts" and not run.get("gibbs"):
        how += ", mixed with Metropolis-Hastings moves"
    if (replicas := len(run.get("heats", ()))) > 1:
        how += f" and parallel tempering over {replicas} temperatures"
    if run.get("update", {}).get("method") == "moves":
        how += ", with Metropolis-Hastings moves"
    yield (
        f"The posterior was sampled by {how}, giving {run['chains']} chains of {run['draws']:,} "
        "draws."
    )
    if run["engine"] == "bundle":
        accepted = ", and a numerical solver accepted or rejected its proposals" * bool(
            run.get("delayed_acceptance")
        )
        yield (
            "A neural network stood in for the solutions while sampling (Flamant et al. "
            f"2020){accepted}."
        )


def _checks(result: PosteriorCore) -> Iterator[str]:
    run, table, check = result.run, result.table, result.run["verification"]
    if np.isfinite(table["r_hat"]).any():
        bulk, tail = (np.nanmin(table[key]) for key in ("ess_bulk", "ess_tail"))
        yield (
            f"The largest rank-normalised R-hat was {np.nanmax(table['r_hat']):.3f}, and the "
            f"smallest bulk and tail effective sample sizes were {bulk:,.0f} and {tail:,.0f} "
            f"(Vehtari et al. 2021), with {run['divergences']:,} divergent transitions."
        )
    if run.get("uses_solver", True) and check["outcome"] != "failed":
        corrected = (
            ", and were corrected by Pareto-smoothed importance resampling (Vehtari et al. 2024)"
        )
        yield (
            f"When {check['draws_checked']:,} draws were solved again at a tighter tolerance, "
            "their log likelihoods changed with an sd of "
            f"{check['log_likelihood_error_sd']:.2g}"
            f"{corrected * (check['outcome'] == 'corrected')}."
        )
    if np.isfinite(run.get("log_evidence") or np.nan):
        source = (
            ""
            if "update" in run or run.get("gibbs")
            else ", by bridge sampling (Meng and Wong 1996)"
        )
        yield (
            f"The log evidence was {run['log_evidence']:.2f} ± "
            f"{run['log_evidence_se']:.2g}{source}."
        )
    if "prior_sensitive" in run and result.finished:
        moved = (
            f"the posterior of {', '.join(run['prior_sensitive'])}"
            if run["prior_sensitive"]
            else "no parameter"
        )
        yield f"Power-scaling the priors (Kallioinen et al. 2024) notably moved {moved}."
    if not run["trustworthy"]:
        yield f"The fit did not pass its checks. {' '.join(run['problems'])}"


def methods_text(result: PosteriorCore) -> str:
    """Return the paragraph, followed by the references that it cites."""
    run, versions = result.run, result.run["versions"]
    model = (
        _model(result.dataset)
        if result.dataset
        else ["The model was a Pyro program (Bingham et al. 2019)."]
    )
    used = [
        "python",
        "numpy",
        "scipy",
        "numba",
        *["torch", "pyro-ppl"] * (not result.dataset or run["sampler"] == "pyro"),
    ]
    used += ["emcee"] * (run["sampler"] == "emcee")
    libraries = ", ".join(f"{key} {versions[key]}" for key in used if key in versions)
    software = (
        f"We used bayesbundle {versions.get('bayesbundle', '')} ({libraries}), with the seed "
        f"{run['seed']}."
    )
    paragraph = " ".join([*model, *_sampling(run), *_checks(result), software])
    return "\n\n".join(
        [paragraph, "\n".join(sorted(x for key, x in _SOURCES.items() if key in paragraph))]
    )
