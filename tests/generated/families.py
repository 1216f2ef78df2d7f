"""Families of small problems that are easy to get wrong, each with an exact answer.

A family is a function of a random generator. It draws the truth, the design, the noise and the
priors. Likelihoods are written in closed form, so the answers owe nothing to bayesbundle.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special, stats

from tests.generated import quadrature as q


@dataclass(frozen=True)
class Generated:
    tables: dict
    data: dict
    # It returns the marginals by name, and the log evidence.
    solve: Callable


def between(rng, low, high):
    """Return a log-uniform number of three digits."""
    return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.3g}")


def one_of(rng, *choices):
    return choices[rng.integers(len(choices))]


def design(rng, count, end):
    """Return evenly spaced or random times."""
    even = np.linspace(0, end, count + 1)[1:]
    return one_of(rng, even, np.sort(rng.uniform(0.02 * end, end, count)))


def generated(equations, initial, priors, noise, data, log_likelihood, **more):
    tables = {"equations": equations, "initial": initial, "observations": {"y": noise}, **more}
    tables["priors"] = {key: prior.text for key, prior in priors.items()}
    return Generated(tables, data, partial(q.integrate, priors, log_likelihood))


def normal_about(y, shape, size, sd):
    """Return the log likelihood of y ~ Normal(size*shape, sd). `shape` has an axis for time."""
    squares = y @ y - 2 * size * (shape @ y) + size**2 * (shape**2).sum(-1)
    return -squares / (2 * sd**2) - len(y) * np.log(np.sqrt(2 * np.pi) * sd)


def along_time(*values):
    return (np.asarray(value)[..., None] for value in values)


def decay(priors, noise, t, y, log_likelihood):
    """Return the problem x' = -k x, given the log likelihood of the solution."""

    def of_parameters(k, x0):
        k, x0 = along_time(k, x0)
        return log_likelihood(x0 * np.exp(-k * t)).sum(-1)

    return generated({"x": "-k*x"}, {"x": "x0"}, priors, noise, {"time": t, "y": y}, of_parameters)


def normal_decay(rng, priors, k, x0, sd, count):
    t = design(rng, count, 10)
    y = x0 * np.exp(-k * t) + rng.normal(0, sd, count)

    def log_likelihood(k, x0):
        return normal_about(y, np.exp(-k[..., None] * t), x0, sd)

    data = {"time": t, "y": y}
    return generated({"x": "-k*x"}, {"x": "x0"}, priors, f"Normal(x, {sd})", data, log_likelihood)


def frequency(rng):
    """A free or a forced oscillation. Even times give aliases, and few give many lesser peaks."""
    highest, count, end = between(rng, 3, 20), int(between(rng, 8, 100)), between(rng, 10, 60)
    prior = one_of(rng, q.uniform(0, highest), q.log_uniform(0.01, highest))
    priors = {"w": prior.with_cells(int(150 * highest * end / (1 if prior.logged else 5)))}
    priors["a"] = one_of(rng, q.normal(0, 3), q.log_normal(0, 1))
    t, w = design(rng, count, end), rng.uniform(0.1, 1) * highest
    if rng.random() < 0.5:
        equations, initial = {"x": "v", "v": "-w^2*x"}, {"x": "a", "v": 0}

        def shape(w):
            return np.cos(w * t)
    else:
        equations, initial = {"x": "a*sin(w*t) - x"}, {"x": 0}

        def shape(w):
            return (np.sin(w * t) - w * np.cos(w * t) + w * np.exp(-t)) / (1 + w**2)

    signal = between(rng, 1, 5) * shape(w)
    sd = float(f"{np.linalg.norm(signal) / between(rng, 4, 15):.3g}")
    y = signal + rng.normal(0, sd, count)

    def log_likelihood(w, a):
        return normal_about(y, shape(w[..., None]), a, sd)

    data = {"time": t, "y": y}
    return generated(equations, initial, priors, f"Normal(x, {sd})", data, log_likelihood)


CHAIN = {"gut": "-ka*gut", "c": "ka*gut - ke*c"}


def log_bateman(ka, ke, t):
    """Return the log of the second amount in `CHAIN`, after a unit dose."""
    slow, gap = np.minimum(ka, ke), np.abs(ka - ke)
    return np.log(ka * t * special.exprel(-gap * t)) - slow * t


def without_volume(residuals, sd, prior_sd):
    """Return the log likelihood of residuals on a log scale, given by their count, mean and sum of
    squares about that, with a normal offset integrated out."""
    count, mean, squares = residuals
    variance = prior_sd**2 + sd**2 / count
    spread = -(mean**2) / (2 * variance) - np.log(2 * np.pi * variance) / 2
    return (
        spread
        - squares / (2 * sd**2)
        - (count - 1) * np.log(np.sqrt(2 * np.pi) * sd)
        - np.log(count) / 2
    )


def residuals_of(y, t, ka, ke, log_volume):
    ka, ke = along_time(ka, ke)
    residuals = np.log(y) - log_bateman(ka, ke, t) + log_volume
    return len(t), residuals.mean(-1), len(t) * residuals.var(-1)


def swapped_rates(rng):
    """Absorption and elimination, which fit as well when they swap and the volume changes."""
    t, sd, volume_sd = (
        design(rng, rng.integers(5, 14), 24),
        between(rng, 0.03, 0.3),
        between(rng, 0.5, 2),
    )
    ke = between(rng, 0.05, 0.3)
    y = np.exp(log_bateman(ke * between(rng, 1.5, 12), ke, t) + rng.normal(0, sd, len(t)))
    priors = {
        key: one_of(rng, q.log_uniform(0.01, 10), q.log_normal(-between(rng, 0.3, 2), 1.2))
        for key in ("ka", "ke")
    }
    priors = {key: prior.with_cells(500) for key, prior in priors.items()}

    def log_likelihood(ka, ke):
        return without_volume(residuals_of(y, t, ka, ke, 0), sd, volume_sd) - np.log(y).sum()

    data, noise = {"time": t, "y": y}, f"LogNormal(log(c/V), {sd})"
    problem = generated(CHAIN, {"gut": 1, "c": 0}, priors, noise, data, log_likelihood)
    problem.tables["priors"]["V"] = f"LogNormal(0, {volume_sd})"
    return problem


def change_point(rng):
    """A rate that changes or a state that jumps, at an unknown time. A jump is a discontinuity."""
    t, sd = design(rng, rng.integers(8, 30), 20), between(rng, 0.05, 0.6)
    # No cell of the grid may straddle a discontinuity.
    prior = q.uniform(0, 20).with_cells(400)
    priors = {
        "onset": q.Prior(
            prior.text, prior.log_density, np.union1d(prior.edges.round(9), t.round(9))
        )
    }
    if rng.random() < 0.5:
        equations, more = {"x": "-where(t < onset, 0.05, b)*x"}, {}
        priors["b"], b = q.log_normal(-2, 1.5), between(rng, 0.06, 1)

        def solution(onset, b):
            return 5 * np.exp(-0.05 * np.minimum(t, onset) - b * np.maximum(t - onset, 0))
    else:
        equations = {"x": "-0.3*x"}
        more = {"events": {"jump": {"when": "t >= onset", "set": {"x": "x + b"}}}}
        priors["b"], b = q.normal(0, 2), sd * between(rng, 1.5, 10)

        def solution(onset, b):
            return 5 * np.exp(-0.3 * t) + b * (t >= onset) * np.exp(-0.3 * (t - onset))

    y = solution(rng.uniform(2, 18), b) + rng.normal(0, sd, len(t))

    def log_likelihood(onset, b):
        return normal_about(y, solution(*along_time(onset, b)), 1, sd)

    data = {"time": t, "y": y}
    return generated(equations, {"x": 5}, priors, f"Normal(x, {sd})", data, log_likelihood, **more)


def student(y, df, scale):
    constant = stats.t.logpdf(0, df, 0, scale)
    return lambda x: constant - (df + 1) / 2 * np.log1p(((y - x) / scale) ** 2 / df)


def heavy_tails(rng):
    """Few points with Cauchy or Student noise, of which some follow another curve."""
    t, df, scale = design(rng, rng.integers(3, 9), 5), one_of(rng, 1, 2, 3), between(rng, 0.05, 0.5)
    sizes = np.where(rng.random(len(t)) < 0.35, between(rng, 2, 30), 8)
    y = sizes * np.exp(-0.3 * t) + scale * rng.standard_t(df, len(t))
    priors = {
        "k": one_of(rng, q.half_cauchy(1), q.log_normal(-1, 1)).with_cells(400),
        "x0": one_of(rng, q.cauchy(5, 3), q.half_cauchy(10)).with_cells(500),
    }
    return decay(priors, f"StudentT({df}, x, {scale})", t, y, student(y, df, scale))


def prior_conflict(rng):
    """Data that lie far out in the prior's tail, with noise that could also call them outliers."""
    t, df, scale = design(rng, rng.integers(2, 7), 5), one_of(rng, 1, 2, 4), between(rng, 0.05, 0.4)
    width, distance = between(rng, 0.5, 2), one_of(rng, -1, 1) * rng.uniform(4, 10)
    y = (30 + distance * width) * np.exp(-0.1 * t) + scale * rng.standard_t(df, len(t))
    priors = {
        "k": q.log_normal(-2.3, between(rng, 0.01, 0.2)),
        "x0": q.normal(30, width).with_cells(800),
    }
    return decay(priors, f"StudentT({df}, x, {scale})", t, y, student(y, df, scale))


def vague_prior(rng):
    """A rate under a prior of very many decades, which the data may not tell from zero."""
    small, sd = between(rng, 0.001, 0.1), between(rng, 0.05, 0.5)
    choices = (
        q.gamma(small, small),
        q.log_uniform(1e-12, 1000),
        q.log_normal(0, between(rng, 5, 15)),
    )
    priors = {
        "k": one_of(rng, *choices).with_cells(1500),
        "x0": q.normal(0, between(rng, 10, 1000)).with_cells(4000),
    }
    count = rng.integers(6, 15)
    return normal_decay(rng, priors, between(rng, 1, 10) * sd / 30 / np.sqrt(count), 10, sd, count)


def mass_at_bounds(rng):
    """A truth at or just past the bound of a prior."""
    sd, count = between(rng, 0.01, 0.2), rng.integers(5, 20)
    fraction = one_of(rng, q.uniform(0, 1), q.beta(0.5, 0.5), q.beta(1, between(rng, 0.4, 3)))
    low = one_of(rng, 0, between(rng, 0.02, 0.3))
    rate = q.uniform(low, 1) if low else one_of(rng, q.half_normal(1), q.uniform(0, 5))
    priors = {"k": rate.with_cells(1000), "x0": fraction}
    return normal_decay(
        rng, priors, low * rng.uniform(0.8, 1.1), rng.uniform(0.95, 1.05), sd, count
    )


def censoring(rng):
    """Most cells are under a detection limit, so the rate may have no upper bound."""
    t, sd, k = design(rng, rng.integers(5, 14), 10), between(rng, 0.05, 0.5), between(rng, 0.3, 2)
    y = 10 * np.exp(-k * t) + rng.normal(0, sd, len(t))
    limit = float(f"{max(np.sort(y)[-rng.integers(2, 5)], sd):.3g}")
    priors = {
        "k": one_of(rng, q.log_uniform(0.01, 100), q.log_normal(0, 2), q.half_cauchy(1)).with_cells(
            500
        ),
        "x0": one_of(rng, q.log_normal(2, 1), q.uniform(0, 50)).with_cells(400),
    }

    def log_likelihood(x):
        return np.where(y < limit, special.log_ndtr((limit - x) / sd), stats.norm.logpdf(y, x, sd))

    cells = [f"<{limit}" if value < limit else repr(float(value)) for value in y]
    return decay(priors, f"Normal(x, {sd})", t, cells, log_likelihood)


def hierarchy(rng):
    """A few groups whose starts scatter by about their own errors, so that a funnel has a neck."""
    groups, t, sd = rng.integers(3, 13), design(rng, rng.integers(2, 7), 5), between(rng, 0.1, 1)
    shape = np.exp(-0.3 * t)
    error = sd / np.linalg.norm(shape)
    starts = rng.normal(10, error * between(rng, 0.3, 3), (groups, 1))
    y = starts * shape + rng.normal(0, sd, (groups, len(t)))
    choices = (
        q.log_uniform(between(rng, 1e-8, 1e-3), 10),
        q.half_cauchy(2),
        q.half_normal(2),
        q.gamma(0.5, 0.5),
    )
    priors = {"mu": q.normal(10, 5).with_cells(1000), "tau": one_of(rng, *choices)}
    best = y @ shape / (shape @ shape)
    within = sum(normal_about(own, shape, x0, sd) for own, x0 in zip(y, best, strict=True))

    def log_likelihood(mu, tau):
        variance, squares = tau**2 + error**2, groups * ((mu - best.mean()) ** 2 + best.var())
        return within - squares / (2 * variance) - groups / 2 * np.log(variance / error**2)

    data = {"id": np.repeat(range(groups), len(t)), "time": np.tile(t, groups), "y": y.ravel()}
    table = {"column": "id", "priors": {"x0": "Normal(mu, tau)"}}
    noise = f"Normal(x, {sd})"
    return generated(
        {"x": "-0.3*x"}, {"x": "x0"}, priors, noise, data, log_likelihood, groups=table
    )


def subjects_with_two_modes(rng):
    """Each subject's rates can swap. They share only the size of the noise."""
    count, sd, volume_sd = rng.integers(2, 13), between(rng, 0.04, 0.15), between(rng, 0.6, 1.5)
    t = np.geomspace(0.5, 24, rng.integers(7, 12))
    own = {
        "ka": q.log_normal(-between(rng, 0.5, 1.2), 0.8),
        "ke": q.log_normal(-between(rng, 1, 2), 0.8),
    }
    ke = np.exp(rng.normal(-1.9, 0.3, (count, 1)))
    ka = ke * rng.uniform(2, 6, (count, 1))
    y = np.exp(
        log_bateman(ka, ke, t) + rng.normal(0, 0.3, (count, 1)) + rng.normal(0, sd, (count, len(t)))
    )
    noise = q.half_normal(0.2)

    def solve():
        # The trapezoidal rule is exact to many digits for a Gaussian that is one cell wide.
        edges, noise_edges = np.linspace(-4.5, 2.5, 1401), np.log(sd) + np.linspace(-1.5, 1.5, 151)
        u, s = q.middles(edges), np.exp(q.middles(noise_edges))
        log_prior = (
            own["ka"].log_density(u)[:, None] + own["ke"].log_density(u) + 2 * np.log(u[1] - u[0])
        )
        # The rates are kept a hair apart, so that the plain formula holds. It is far quicker.
        a, e = np.exp(u)[:, None, None], np.exp(u + 1e-6)[:, None]
        curves = np.log((np.exp(-e * t) - np.exp(-a * t)) * (a / (a - e)))
        means = curves.mean(-1)
        curves -= means[..., None]
        norms, joints = (curves**2).sum(-1), []
        for logs in np.log(y):
            squares = norms - 2 * curves @ logs + len(t) * logs.var()
            rows, columns = np.nonzero(squares < 4 * squares.min() + 60 * sd**2)
            residuals = len(t), logs.mean() - means[rows, columns], squares[rows, columns]
            joint = without_volume(residuals, s[:, None], volume_sd) + log_prior[rows, columns]
            joints.append((rows, joint - logs.sum()))
        marginals = [special.logsumexp(joint, axis=1) for _, joint in joints]
        of_noise = sum(marginals) + noise.log_density(np.log(s)) + np.log(np.diff(noise_edges))
        weights = special.softmax(of_noise)
        answers = {"s": q.Marginal(np.exp(noise_edges), weights)}
        for i, (rows, joint) in enumerate(joints):
            masses = np.bincount(rows, weights @ special.softmax(joint, axis=1), len(u))
            answers[f"ka[{i}]"] = q.Marginal(np.exp(edges), masses)
        return answers, special.logsumexp(of_noise)

    priors = {key: prior.text for key, prior in own.items()} | {"V": f"LogNormal(0, {volume_sd})"}
    tables = {
        "equations": CHAIN,
        "initial": {"gut": 1, "c": 0},
        "priors": {"s": noise.text},
        "groups": {"column": "id", "priors": priors},
        "observations": {"y": "LogNormal(log(c/V), s)"},
    }
    data = {"id": np.repeat(range(count), len(t)), "time": np.tile(t, count), "y": y.ravel()}
    return Generated(tables, data, solve)


FAMILIES = {
    family.__name__: family
    for family in (
        frequency,
        swapped_rates,
        change_point,
        heavy_tails,
        prior_conflict,
        vague_prior,
        mass_at_bounds,
        censoring,
        hierarchy,
        subjects_with_two_modes,
    )
}


def generate(family, seed):
    return FAMILIES[family](np.random.default_rng([seed, *family.encode()]))
