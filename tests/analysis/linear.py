"""A model that is linear in its parameters, so that every question has a closed form.

x = a + dose*b*t, with normal priors and noise.
"""

import numpy as np

import bayesbundle as bb
from tests.problems import SEED

TIMES = np.arange(1.0, 7)
VALUES = np.array([1.4, 2.1, 2.3, 3.2, 3.4, 4.1])
DATA = {"time": TIMES, "y": VALUES}
SD, PRIOR_SD = 0.3, 5.0


def model(**changes):
    tables = {
        "equations": {"x": "dose*b"},
        "initial": {"x": "a"},
        "constants": {"dose": 1},
        "priors": {"a": f"Normal(0, {PRIOR_SD})", "b": f"Normal(0, {PRIOR_SD})"},
        "observations": {"y": f"Normal(x, {SD})"},
    }
    return bb.Model(**tables | changes)


def quick_fit(model, data, **options):
    return bb.fit(model, data, engine="solver", seed=SEED, **options)


def rows(times):
    return np.column_stack([np.ones(len(times)), times])


def posterior(times=TIMES, values=VALUES):
    """The mean and covariance of (a, b)."""
    covariance = np.linalg.inv(rows(times).T @ rows(times) / SD**2 + np.eye(2) / PRIOR_SD**2)
    return covariance @ rows(times).T @ values / SD**2, covariance


def answers(times, values):
    mean, covariance = posterior(times, values)
    return {key: (mean[i], covariance[i, i] ** 0.5, 3) for i, key in enumerate("ab")}
