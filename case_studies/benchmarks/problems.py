"""The problems on which the peers are compared, written out again without bayesbundle.

A problem's `log_density(p, solve, xp)` serves NumPy and JAX, for one point or for a row each of
many. `solve(starts, thetas)` returns states (..., times, states). The first `positive` parameters
are sampled as logs.
"""

import functools
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
CASES = HERE.parent
RTOL = 1e-6
# Of the differences that give the curvature at the mode.
_STEP = 1e-4


def _read(path):
    lines = [line for line in path.read_text().splitlines() if not line.startswith("#")]
    return dict(zip(lines[0].split(","), np.loadtxt(lines[1:], delimiter=",").T, strict=True))


def _normal(x, mean, sd, xp, axes=-1):
    return (-0.5 * ((x - mean) / sd) ** 2 - xp.log(sd)).sum(axes)


def _lognormal(x, medians, sds, xp):
    logs = xp.log(x)
    return _normal(logs, np.log(medians), np.array(sds), xp) - logs.sum(-1)


class Problem:
    """A problem with a closed form has no `rates`."""

    stiff, atol, rates, stan_rates = False, 1e-6, None, None

    @property
    def times(self):
        return self.data["time"]

    @functools.cached_property
    def observed(self):
        return np.stack([self.data[key] for key in self.columns], -1)

    def log_posterior(self, q, solve, xp):
        logs, rest = q[..., : self.positive], q[..., self.positive :]
        return self.log_density(xp.concatenate([xp.exp(logs), rest], -1), solve, xp) + logs.sum(-1)

    def unconstrained(self, p):
        return np.concatenate([np.log(p[..., : self.positive]), p[..., self.positive :]], -1)

    def solved(self, start, theta, times):
        from scipy.integrate import odeint  # Here, so that no peer's time includes this import.

        given = {"rtol": 1e-10, "atol": 1e-13, "mxstep": 100_000}
        return odeint(lambda y, _: self.rates(y, theta), start, [0, *times], **given)[1:]

    def laplace(self):
        """The main mode, and a Cholesky factor of the covariance that its curvature gives."""
        from scipy.optimize import minimize

        def potential(q):
            return -self.log_posterior(q, functools.partial(self.solved, times=self.times), np)

        def slopes(function, q):
            steps = _STEP * np.eye(len(q))
            return np.array([function(q + h) - function(q - h) for h in steps]) / (2 * _STEP)

        gradient = functools.partial(slopes, potential)
        start = self.unconstrained(np.array(self.guess))
        given = {"jac": gradient, "hess": functools.partial(slopes, gradient), "tol": 0.01}
        found = minimize(potential, start, method="trust-exact", **given)
        return found.x, np.linalg.cholesky(np.linalg.inv(found.hess))


class LynxHare(Problem):
    model, data = CASES / "lynx_hare" / "model.toml", _read(CASES / "lynx_hare" / "data.csv")
    names = ("alpha", "beta", "gamma", "delta", "hare0", "lynx0", "sigma_hare", "sigma_lynx")
    guess, positive = (0.55, 0.028, 0.8, 0.024, 34, 5.9, 0.25, 0.25), 8
    columns = ("hare", "lynx")
    stan_rates = "[(k[1] - k[2]*x[2])*x[1], (k[4]*x[1] - k[3])*x[2]]'"
    stan_model = """
        p[1:4] ~ normal([1, 0.05, 1, 0.05], [0.5, 0.05, 0.5, 0.05]);
        p[5:8] ~ lognormal([log(10), log(10), -1, -1], 1);
        matrix[T, 2] x = solve(p[5:6], p[1:4], times);
        for (j in 1:2) y[:, j] ~ lognormal(log(x[:, j]), p[6 + j]);"""

    @staticmethod
    def rates(x, k):
        return (k[0] - k[1] * x[1]) * x[0], (k[3] * x[0] - k[2]) * x[1]

    def log_density(self, p, solve, xp):
        means, sds = np.array([[1, 0.05, 1, 0.05], [0.5, 0.05, 0.5, 0.05]])
        prior = _normal(p[..., :4], means, sds, xp)
        prior += _lognormal(p[..., 4:], [10, 10, 1 / np.e, 1 / np.e], [1.0] * 4, xp)
        logs = xp.log(solve(p[..., 4:6], p[..., :4]))
        return prior + _normal(np.log(self.observed), logs, p[..., None, 6:], xp, (-2, -1))


class Outbreak(Problem):
    model, data = CASES / "outbreak" / "sir.toml", _read(CASES / "outbreak" / "data.csv")
    names, guess, positive = ("beta", "gamma", "N", "I0"), (0.9, 0.25, 40, 0.4), 4
    columns = ("ill", "recovered")
    stan_rates = "[-k[1]*x[1]*x[2]/k[3], (k[1]*x[1]/k[3] - k[2])*x[2], k[2]*x[2]]'"
    stan_model = """
        p ~ lognormal(log([0.7, 0.25, 50, 0.5]), [0.7, 0.5, 0.5, 1]);
        matrix[T, 3] x = solve([p[3], p[4], 0]', p[1:3], times);
        matrix[T, 2] means = append_col(x[:, 2], x[:, 3] - append_row(0, x[1:T - 1, 3]));
        target += sum(y .* log(means) - means);"""

    @staticmethod
    def rates(x, k):
        infections = k[0] * x[0] * x[1] / k[2]
        return -infections, infections - k[1] * x[1], k[1] * x[1]

    def log_density(self, p, solve, xp):
        x = solve(xp.stack([p[..., 2], p[..., 3], 0 * p[..., 3]], -1), p[..., :3])
        means = xp.stack([x[..., 1], xp.diff(x[..., 2], prepend=0.0)], -1)
        prior = _lognormal(p, [0.7, 0.25, 50, 0.5], [0.7, 0.5, 0.5, 1], xp)
        return prior + (self.observed * xp.log(means) - means).sum((-2, -1))


class FitzHughNagumo(Problem):
    model, names = (
        HERE / "models" / "fitzhugh_nagumo.toml",
        ("a", "b", "tau", "I", "sigma", "v0", "w0"),
    )
    guess, positive, columns = (0.7, 0.6, 12.5, 0.8, 0.1, 0.05, -0.05), 5, ("v", "w")
    stan_rates = "[x[1] - x[1]*square(x[1])/3 - x[2] + k[4], (x[1] + k[1] - k[2]*x[2])/k[3]]'"
    stan_model = """
        p[1:5] ~ lognormal(log([0.7, 0.7, 12, 0.7, 0.1]), [0.3, 0.3, 0.3, 0.3, 1]);
        p[6:7] ~ normal(0, 0.5);
        to_vector(y) ~ normal(to_vector(solve(p[6:7], p[1:4], times)), p[5]);"""

    @staticmethod
    def rates(x, k):
        return x[0] - x[0] ** 3 / 3 - x[1] + k[3], (x[0] + k[0] - k[1] * x[1]) / k[2]

    @functools.cached_property
    def data(self):
        t = np.arange(1.0, 101)
        x = self.solved(self.guess[5:], self.guess[:4], t)
        v, w = np.random.default_rng(0).normal(x, 0.1).T
        return {"time": t, "v": v, "w": w}

    def log_density(self, p, solve, xp):
        prior = _lognormal(p[..., :5], [0.7, 0.7, 12, 0.7, 0.1], [0.3, 0.3, 0.3, 0.3, 1], xp)
        prior += _normal(p[..., 5:], 0, 0.5, xp)
        x = solve(p[..., 5:], p[..., :4])
        return prior + _normal(self.observed, x, p[..., 4, None, None], xp, (-2, -1))


class Theophylline(Problem):
    model = CASES / "theophylline" / "model.toml"
    data = _read(CASES / "theophylline" / "data.csv")
    names = ("tau_lKa", "tau_lCl", "sigma", "lKe", "mu_lKa", "mu_lCl")
    names += tuple(f"{key}[{i}]" for key in ("lKa", "lCl") for i in range(1, 13))
    guess, positive = (0.7, 0.2, 0.7, -2.45, 0.47, -3.2, *[0.47] * 12, *[-3.2] * 12), 3
    times, columns = data["Time"], ("conc", "Dose", "Time")
    stan_model = """
        p[1:6] ~ normal([0, 0, 0, -2.5, 0.5, -3], [1, 1, 2, 0.5, 0.5, 1]);
        p[7:18] ~ normal(p[5], p[1]);
        p[19:30] ~ normal(p[6], p[2]);
        real ke = exp(p[4]);
        for (g in 1:12) {
            int first = 11*g - 10, last = 11*g;
            real ka = exp(p[6 + g]);
            real height = y[last, 2]*ka*ke*exp(-p[18 + g])/(ka - ke);
            y[first:last, 1] ~ normal(
                height*(exp(-ke*y[first:last, 3]) - exp(-ka*y[first:last, 3])), p[3]);
        }"""

    def log_density(self, p, solve, xp):
        means, sds = np.array([[0, 0, 0, -2.5, 0.5, -3], [1, 1, 2, 0.5, 0.5, 1]])
        lka, lcl = p[..., 6:18], p[..., 18:]
        prior = _normal(p[..., :6], means, sds, xp)
        prior += _normal(lka, p[..., 4:5], p[..., :1], xp)
        prior += _normal(lcl, p[..., 5:6], p[..., 1:2], xp)
        ka, ke, clearance = (xp.exp(x)[..., None] for x in (lka, p[..., 3:4], lcl))
        seen, dose, t = self.observed.T.reshape(3, 12, 11)
        height = dose[:, :1] * ka * ke / (clearance * (ka - ke))
        concentrations = height * (xp.exp(-ke * t) - xp.exp(-ka * t))
        return prior + _normal(seen, concentrations, p[..., 2, None, None], xp, (-2, -1))


class Hires(Problem):
    model, names = HERE / "models" / "hires.toml", ("k1", "k2", "k3", "k4", "k5", "sigma")
    guess, positive, columns = (1.71, 0.43, 8.32, 0.69, 280, 0.1), 6, ("y1", "y2", "y6", "y8")
    stiff, atol, initial = True, 1e-9, np.array([1, 0, 0, 0, 0, 0, 0, 0.0057])
    stan_rates = """[
        -k[1]*x[1] + k[2]*x[2] + k[3]*x[3] + 0.0007, k[1]*x[1] - (k[2] + k[3])*x[2],
        -(k[1] + k[3])*x[3] + k[2]*x[4] + 0.035*x[5], k[3]*x[2] + k[1]*x[3] - (k[2] + k[4])*x[4],
        -(k[1] + 0.035)*x[5] + k[2]*(x[6] + x[7]),
        -k[5]*x[6]*x[8] + k[4]*(x[4] + x[7]) + k[1]*x[5] - k[2]*x[6],
        k[5]*x[6]*x[8] - (k[2] + 2*k[4])*x[7], (k[2] + 2*k[4])*x[7] - k[5]*x[6]*x[8]]'"""
    stan_model = """
        p ~ lognormal(log([2, 0.5, 10, 0.5, 200, 0.1]), [0.5, 0.5, 0.5, 0.5, 0.5, 1]);
        matrix[T, 8] x = solve([1, 0, 0, 0, 0, 0, 0, 0.0057]', p[1:5], times);
        to_vector(y) ~ lognormal(log(to_vector(x[:, {1, 2, 6, 8}])), p[6]);"""

    @staticmethod
    def rates(x, k):
        binding = k[4] * x[5] * x[7]
        net = binding - (k[1] + 2 * k[3]) * x[6]
        return (
            -k[0] * x[0] + k[1] * x[1] + k[2] * x[2] + 0.0007,
            k[0] * x[0] - (k[1] + k[2]) * x[1],
            -(k[0] + k[2]) * x[2] + k[1] * x[3] + 0.035 * x[4],
            k[2] * x[1] + k[0] * x[2] - (k[1] + k[3]) * x[3],
            -(k[0] + 0.035) * x[4] + k[1] * (x[5] + x[6]),
            -binding + k[3] * (x[3] + x[6]) + k[0] * x[4] - k[1] * x[5],
            net,
            -net,
        )

    @functools.cached_property
    def data(self):
        t = np.geomspace(0.2, 300, 20)
        x = self.solved(self.initial, self.guess, t)[:, [0, 1, 5, 7]]
        y = np.random.default_rng(0).lognormal(np.log(x), 0.1)
        return {"time": t, **dict(zip(self.columns, y.T, strict=True))}

    def log_density(self, p, solve, xp):
        prior = _lognormal(p, [2, 0.5, 10, 0.5, 200, 0.1], [0.5] * 5 + [1], xp)
        x = solve(xp.broadcast_to(self.initial, (*p.shape[:-1], 8)), p[..., :5])
        logs = xp.log(x[..., np.array([0, 1, 5, 7])])
        return prior + _normal(np.log(self.observed), logs, p[..., 5, None, None], xp, (-2, -1))


PROBLEMS = {
    "lynx-hare": LynxHare,
    "outbreak": Outbreak,
    "fitzhugh-nagumo": FitzHughNagumo,
    "theophylline": Theophylline,
    "hires": Hires,
}
