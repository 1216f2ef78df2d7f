"""Whether a posterior is within Monte Carlo error of the exact one."""

import numpy as np
from scipy import special, stats

from bayesbundle.verdict.diagnostics import mean_ess

# The draws' distribution function is tested at these quantiles of the exact one.
SHARES = (0.005, 0.02, 0.05, 0.25, 0.5, 0.75, 0.95, 0.98, 0.995)
# An error of this many standard errors is not chance, even among 10,000 comparisons.
MOST_ERRORS = 5.0
# The quadrature and the solver leave this much doubt in a log evidence.
EVIDENCE_SLACK = 0.01
# Smaller values round to zero or nearly, and cannot be ranked.
SMALLEST = 1e-200


def _errors(below, expected, ess):
    """Return by how many standard errors the share of draws `below` is off, by the binomial law."""
    if 0 < below.mean() < 1:
        ess = min(ess, mean_ess(below * 1.0))
    count = below.mean() * ess
    fewer = stats.beta.sf(expected, count + 1, ess - count + 1e-9)
    more = stats.beta.cdf(expected, count + 1e-9, ess - count + 1)
    return -special.ndtri(max(min(fewer, more, 0.5), 1e-300))


def worst_miss(posterior, marginals, log_evidence):
    """Return the largest error in standard errors, and what it is in. An evidence that was withheld
    is not an error."""
    summary, misses = posterior.summary(), []
    for name, marginal in marginals.items():
        ess = min(summary.loc[name, "ess_bulk"], summary.loc[name, "ess_tail"])
        for value in marginal.quantile(SHARES):
            value = max(value, SMALLEST) if marginal.edges[0] >= 0 else value
            below, expected = posterior[name] <= value, marginal.cdf(value)
            text = f"P({name} < {value:.4g}) is {below.mean():.4f}, not {expected:.4f}"
            misses.append((_errors(below, expected, ess), text))
    found, error = posterior.run["log_evidence"], posterior.run["log_evidence_se"]
    if found is not None and np.isfinite(found):
        text = f"the log evidence is {found:.3f} ± {error:.3f}, not {log_evidence:.3f}"
        misses.append(((abs(found - log_evidence) - EVIDENCE_SLACK) / error, text))
    return max(misses)
