"""Every family: its arguments, and its twins in SciPy and torch."""

import torch
import torch.distributions as td
from scipy import stats


def _log_uniform(a, b):
    return td.TransformedDistribution(td.Uniform(a.log(), b.log()), td.ExpTransform())


CONTINUOUS = {
    "Normal": ((0.4, 1.3), stats.norm, td.Normal),
    "LogNormal": ((0.4, 0.6), lambda m, s: stats.lognorm(s, scale=torch.e**m), td.LogNormal),
    "StudentT": ((4.5, 0.4, 1.3), stats.t, td.StudentT),
    "Cauchy": ((0.4, 1.3), stats.cauchy, td.Cauchy),
    "Laplace": ((0.4, 1.3), stats.laplace, td.Laplace),
    "LogLaplace": (
        (0.4, 0.3),
        lambda m, s: stats.loglaplace(1 / s, scale=torch.e**m),
        lambda m, s: td.TransformedDistribution(td.Laplace(m, s), td.ExpTransform()),
    ),
    "Weibull": ((2.5, 1.3), lambda k, s: stats.weibull_min(k, 0, s), lambda k, s: td.Weibull(s, k)),
    "HalfNormal": ((1.3,), lambda s: stats.halfnorm(0, s), td.HalfNormal),
    "HalfCauchy": ((1.3,), lambda s: stats.halfcauchy(0, s), td.HalfCauchy),
    "Uniform": ((0.1, 2.5), lambda a, b: stats.uniform(a, b - a), td.Uniform),
    "LogUniform": ((0.1, 2.5), stats.loguniform, _log_uniform),
    "Exponential": ((1.3,), lambda r: stats.expon(0, 1 / r), td.Exponential),
    "Gamma": ((2.5, 1.3), lambda a, r: stats.gamma(a, 0, 1 / r), td.Gamma),
    "Beta": ((2.5, 1.3), stats.beta, td.Beta),
    "LKJ": (
        (2.5,),
        lambda a: stats.beta(a, a, -1, 2),
        lambda a: td.TransformedDistribution(td.Beta(a, a), td.AffineTransform(-1, 2)),
    ),
}
COUNTS = {
    "Poisson": ((3.5,), stats.poisson, td.Poisson),
    "Binomial": ((12.0, 0.3), stats.binom, td.Binomial),
    "NegativeBinomial": (
        (3.5, 2.2),
        lambda m, r: stats.nbinom(r, r / (r + m)),
        lambda m, r: td.NegativeBinomial(r, m / (m + r)),
    ),
}
ALL = CONTINUOUS | COUNTS
TRUNCATIONS = [(0.3, None), (None, 0.8), (0.3, 0.8), (0.7, 0.9)]


def text(kind, args, low=None, high=None):
    bounds = [f"{key}={v}" for key, v in (("low", low), ("high", high)) if v is not None]
    return f"{kind}({', '.join([*map(str, args), *bounds])})"
