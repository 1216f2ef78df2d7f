"""The problems on which the peers are compared, written out again without bayesbundle.

A problem's `log_density(p, solve, xp)` serves NumPy, JAX and torch. `solve(starts, thetas)` takes
a row for each group and returns states (groups, times, states). The first `positive` parameters
are sampled as logs.
"""

import functools
from pathlib import Path

import numpy as np
from scipy.integrate import odeint

HERE = Path(__file__).parent
CASES = HERE.parent
RTOL = 1e-6


def _read(path):
    lines = [line for line in path.read_text().splitlines() if not line.startswith("#")]
    return dict(zip(lines[0].split(","), np.loadtxt(lines[1:], delimiter=",").T, strict=True))


def _normal(x, mean, sd, xp):
    return (-0.5 * ((x - mean) / sd) ** 2 - xp.log(sd + 0 * x)).sum()


def _lognormal(x, medians, sds, xp):
    logs = xp.log(x)
    return _normal(logs, xp.asarray(np.log(medians)), xp.asarray(np.array(sds)), xp) - logs.sum()


class Problem:
    stiff, atol = False, 1e-6

    @property
    def times(self):
        return self.data["time"][None]

    def observed(self, *columns):
        return np.stack([self.data[key] for key in columns], -1)

    def potential(self, q, solve, xp):
        p = xp.concatenate([xp.exp(q[: self.positive]), q[self.positive :]])
        return -self.log_density(p, solve, xp) - q[: self.positive].sum()

    @property
    def start(self):
        """Near the main mode. The peers are spared the search for it."""
        return np.concatenate([np.log(self.guess[: self.positive]), self.guess[self.positive :]])

    def simulated(self, start, theta, times):
        given = {"rtol": 1e-10, "atol": 1e-13, "mxstep": 100_000}
        return odeint(lambda y, _: self.rates(y, theta), start, [0, *times], **given)[1:]


class LynxHare(Problem):
    model, data = CASES / "lynx_hare" / "model.toml", _read(CASES / "lynx_hare" / "data.csv")
    names = ("alpha", "beta", "gamma", "delta", "hare0", "lynx0", "sigma_hare", "sigma_lynx")
    guess, positive = (0.55, 0.028, 0.8, 0.024, 34, 5.9, 0.25, 0.25), 8
    columns = ("hare", "lynx")
    stan_rates = "[(k[1] - k[2]*x[2])*x[1], (k[4]*x[1] - k[3])*x[2]]'"
    stan_model = """
        p[1:4] ~ normal([1, 0.05, 1, 0.05], [0.5, 0.05, 0.5, 0.05]);
        p[5:8] ~ lognormal([log(10), log(10), -1, -1], 1);
        matrix[T, 2] x = solve(p[5:6], p[1:4], times[1]);
        for (j in 1:2) y[:, j] ~ lognormal(log(x[:, j]), p[6 + j]);"""

    def rates(self, x, k):
        return (k[0] - k[1] * x[1]) * x[0], (k[3] * x[0] - k[2]) * x[1]

    def log_density(self, p, solve, xp):
        x, logs = solve(p[None, 4:6], p[None, :4])[0], np.log(self.observed(*self.columns))
        means, sds = (xp.asarray(np.array([a, 0.05, a, 0.05])) for a in (1, 0.5))
        prior = _normal(p[:4], means, sds, xp)
        prior += _lognormal(p[4:], [10, 10, 1 / np.e, 1 / np.e], [1.0] * 4, xp)
        return prior + _normal(xp.asarray(logs), xp.log(x), p[6:], xp)


class Outbreak(Problem):
    model, data = CASES / "outbreak" / "sir.toml", _read(CASES / "outbreak" / "data.csv")
    names, guess, positive = ("beta", "gamma", "N", "I0"), (0.9, 0.25, 40, 0.4), 4
    columns = ("ill", "recovered")
    stan_rates = "[-k[1]*x[1]*x[2]/k[3], (k[1]*x[1]/k[3] - k[2])*x[2], k[2]*x[2]]'"
    stan_model = """
        p ~ lognormal(log([0.7, 0.25, 50, 0.5]), [0.7, 0.5, 0.5, 1]);
        matrix[T, 3] x = solve([p[3], p[4], 0]', p[1:3], times[1]);
        matrix[T, 2] means = append_col(x[:, 2], x[:, 3] - append_row(0, x[1:T - 1, 3]));
        target += sum(y .* log(means) - means);"""

    def rates(self, x, k):
        infections = k[0] * x[0] * x[1] / k[2]
        return -infections, infections - k[1] * x[1], k[1] * x[1]

    def log_density(self, p, solve, xp):
        x = solve(xp.stack([p[2], p[3], 0 * p[3]])[None], p[None, :3])[0]
        means = xp.stack([x[:, 1], xp.concatenate([x[:1, 2], x[1:, 2] - x[:-1, 2]])], -1)
        prior = _lognormal(p, [0.7, 0.25, 50, 0.5], [0.7, 0.5, 0.5, 1], xp)
        return prior + (xp.asarray(self.observed(*self.columns)) * xp.log(means) - means).sum()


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
        to_vector(y) ~ normal(to_vector(solve(p[6:7], p[1:4], times[1])), p[5]);"""

    def rates(self, x, k):
        return x[0] - x[0] ** 3 / 3 - x[1] + k[3], (x[0] + k[0] - k[1] * x[1]) / k[2]

    @functools.cached_property
    def data(self):
        t = np.arange(1.0, 101)
        x = self.simulated(self.guess[5:], self.guess[:4], t)
        v, w = np.random.default_rng(0).normal(x, 0.1).T
        return {"time": t, "v": v, "w": w}

    def log_density(self, p, solve, xp):
        prior = _lognormal(p[:5], [0.7, 0.7, 12, 0.7, 0.1], [0.3, 0.3, 0.3, 0.3, 1], xp)
        prior += _normal(p[5:], 0, 0.5, xp)
        x = solve(p[None, 5:], p[None, :4])[0]
        return prior + _normal(xp.asarray(self.observed(*self.columns)), x, p[4], xp)


class Theophylline(Problem):
    model = CASES / "theophylline" / "model.toml"
    data = _read(CASES / "theophylline" / "data.csv")
    names = ("tau_lKa", "tau_lCl", "sigma", "lKe", "mu_lKa", "mu_lCl")
    names += tuple(f"{key}[{i}]" for key in ("lKa", "lCl") for i in range(1, 13))
    guess, positive = (0.7, 0.2, 0.7, -2.45, 0.47, -3.2, *[0.47] * 12, *[-3.2] * 12), 3
    times, columns = data["Time"].reshape(12, 11), ("conc", "Dose")
    stan_rates = "[-k[1]*x[1], k[3]*x[1] - k[2]*x[2]]'"
    stan_model = """
        p[1:6] ~ normal([0, 0, 0, -2.5, 0.5, -3], [1, 1, 2, 0.5, 0.5, 1]);
        p[7:18] ~ normal(p[5], p[1]);
        p[19:30] ~ normal(p[6], p[2]);
        for (g in 1:G) {
            vector[3] k = exp([p[6 + g], p[4], p[6 + g] + p[4] - p[18 + g]]');
            y[(g - 1)*T + 1:g*T, 1] ~ normal(solve([y[g*T, 2], 0]', k, times[g])[:, 2], p[3]);
        }"""

    def rates(self, x, k):
        return -k[0] * x[0], k[2] * x[0] - k[1] * x[1]

    def log_density(self, p, solve, xp):
        lka, lcl, lke = p[6:18], p[18:], p[3]
        means, sds = np.array([[0, 0, 0, -2.5, 0.5, -3], [1, 1, 2, 0.5, 0.5, 1]])
        prior = _normal(p[:6], xp.asarray(means), xp.asarray(sds), xp)
        prior += _normal(lka, p[4], p[0], xp) + _normal(lcl, p[5], p[1], xp)
        starts = xp.asarray(self.data["Dose"][::11, None] * [1, 0])
        x = solve(starts, xp.exp(xp.stack([lka, lke + 0 * lka, lka + lke - lcl], -1)))
        return prior + _normal(xp.asarray(self.data["conc"].reshape(12, 11)), x[..., 1], p[2], xp)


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
        matrix[T, 8] x = solve([1, 0, 0, 0, 0, 0, 0, 0.0057]', p[1:5], times[1]);
        to_vector(y) ~ lognormal(log(to_vector(x[:, {1, 2, 6, 8}])), p[6]);"""

    def rates(self, x, k):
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
        x = self.simulated(self.initial, self.guess, t)[:, [0, 1, 5, 7]]
        y = np.random.default_rng(0).lognormal(np.log(x), 0.1)
        return {"time": t, **dict(zip(self.columns, y.T, strict=True))}

    def log_density(self, p, solve, xp):
        prior = _lognormal(p, [2, 0.5, 10, 0.5, 200, 0.1], [0.5] * 5 + [1], xp)
        x = solve(xp.asarray(self.initial[None]), p[None, :5])[0][:, [0, 1, 5, 7]]
        logs = xp.asarray(np.log(self.observed(*self.columns)))
        return prior + _normal(logs, xp.log(x), p[5], xp)


PROBLEMS = {
    "lynx-hare": LynxHare,
    "outbreak": Outbreak,
    "fitzhugh-nagumo": FitzHughNagumo,
    "theophylline": Theophylline,
    "hires": Hires,
}
