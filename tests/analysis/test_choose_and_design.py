"""What to do next, against closed forms and quadrature."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

import bayesbundle as bb
from bayesbundle.analysis.information_gain import Candidate, Linearised
from bayesbundle.model.distribution import read_distribution
from tests.analysis import linear
from tests.analysis.linear import SD, quick_fit
from tests.problems import ERRORS, SEED


def test_the_chosen_dose_is_likeliest_to_meet_the_target(line):
    (mean, covariance), doses = linear.posterior(), np.arange(0.5, 3, 0.25)
    rows = linear.rows(10 * doses)
    x = stats.norm(rows @ mean, np.sqrt(np.diag(rows @ covariance @ rows.T)))
    choice, exact = bb.choose(line, "8 < x < 10", {"dose": doses}, [10]), x.cdf(10) - x.cdf(8)
    table = choice.summary().sort_values("dose")
    assert choice.trustworthy and choice.best == {"dose": doses[exact.argmax()]}
    assert np.all(np.abs(table["chance"] - exact) < ERRORS * table["standard_error"])
    assert "end of the values" in bb.choose(line, "x > 15", {"dose": [1, 2, 2.5]}, [10]).verdict


def test_a_target_may_read_noise_trajectories_and_several_times(line):
    a, b = (line[key].ravel() for key in "ab")
    total = len(a)
    for target, times, exact in [
        ("integral(x, 0, 4) > 8", None, np.mean(4 * a + 8 * b > 8)),
        ("x > 1.4 and x < 4", [1, 6], np.mean((a + b > 1.4) & (a + 6 * b < 4))),
        ("y > 4", [6], stats.norm.sf(4, a + 6 * b, SD).mean()),
    ]:
        found = bb.choose(line, target, {"dose": [1]}, times, draws=total).chance
        assert found == pytest.approx(exact, abs=ERRORS * 0.5 / np.sqrt(total) * ("y" in target))


def test_a_steady_regimen_is_chosen_for_a_new_patient(study):
    patient = {"ID": ["P"], "TIME": [0], "AMT": [100], "SS": [1], "II": [12], "WT": [70]}
    vary = {"AMT": [100, 200, 400], "II": [8, 24]}
    choice = bb.choose(study, "10 < C < 25", vary, [0], data=patient, seed=SEED)
    k, typical, omega = (study[key].ravel() for key in ("k", "TV", "omega"))
    for row in choice.summary().itertuples():
        trough = stats.lognorm(omega, scale=row.AMT / typical / np.expm1(k * row.II))
        assert (
            abs(row.chance - np.mean(trough.cdf(25) - trough.cdf(10))) < ERRORS * row.standard_error
        )
    assert choice.best == {"AMT": 200, "II": 8}


@pytest.mark.parametrize(
    ("target", "vary", "message"),
    [
        ("x > 1", {"dose": [1]}, "at which times"),
        ("z > 1", {"dose": [1]}, "no 'z'"),
        ("b > 1", {"dose": 1}, "a list"),
    ],
)
def test_a_bad_choice_is_refused(line, target, vary, message):
    with pytest.raises(bb.InputError, match=message):
        bb.choose(line, target, vary)


def after(covariance, row):
    return np.linalg.inv(np.linalg.inv(covariance) + np.outer(row, row) / SD**2)


@pytest.mark.parametrize(
    ("target", "weights"), [(None, None), ("a", [1, 0]), ("at(x, 12)", [1, 12])]
)
def test_gains_and_picks_are_those_of_a_linear_model(line, target, weights):
    def entropy(covariance):
        own = covariance if weights is None else [[weights @ covariance @ weights]]
        return np.linalg.slogdet(own)[1] / 2

    times, (_, covariance) = [0, 3.5, 7, 14], linear.posterior()
    picks = bb.design(line, times, count=2, target=target, seed=SEED)
    alone = dict(zip(*(picks.attrs["candidates"][key] for key in ("time", "gain")), strict=True))
    assert picks.attrs["trustworthy"] and not picks.attrs["run"]["caveats"]
    for time in times:
        exact = entropy(covariance) - entropy(after(covariance, [1, time]))
        assert alone[time] == pytest.approx(exact, abs=0.09)
    for pick in picks.itertuples():
        gains = {t: entropy(covariance) - entropy(after(covariance, [1, t])) for t in times}
        assert pick.gain == pytest.approx(gains[pick.time], abs=0.1)
        assert gains[pick.time] > max(gains.values()) - 0.1
        covariance, times = after(covariance, [1, pick.time]), [t for t in times if t != pick.time]


def test_the_gain_of_a_count_is_its_mutual_information():
    model = bb.Model(
        equations={"x": "dose*rate"},
        initial={"x": 0},
        constants={"dose": 1},
        priors={"rate": "Gamma(2, 1)"},
        observations={"y": "Poisson(x)"},
    )
    fit = quick_fit(model, {"time": [1], "y": [1]})
    picks = bb.design(fit, [1], count=2, vary={"dose": [1, 8]}, seed=SEED)
    rates, y = (
        stats.gamma(3, scale=0.5).ppf((np.arange(2000) + 0.5) / 2000),
        np.arange(120)[:, None],
    )
    alone = dict(zip(*(picks.attrs["candidates"][key] for key in ("dose", "gain")), strict=True))
    for dose, gain in alone.items():
        chances = stats.poisson.pmf(y, dose * rates)
        exact = special.entr(chances.mean(1)).sum() - special.entr(chances).sum(0).mean()
        assert gain == pytest.approx(exact, abs=0.08)
    assert picks["dose"].tolist() == [8, 1]


def test_a_very_informative_measurement_has_a_linearised_gain(line):
    picks, (_, covariance) = bb.design(line, [5000, 100]), linear.posterior()
    exact = np.log1p([1, 5000] @ covariance @ [1, 5000] / SD**2) / 2
    assert "linear approximation" in picks.attrs["verdict"]
    assert picks["time"].item() == 5000 and picks["gain"].item() == pytest.approx(exact, abs=0.15)


def test_linearised_gains_add_up_to_the_joint_information():
    rng = np.random.default_rng(SEED)
    centres, noise = (
        rng.standard_normal((3, 3)) @ rng.standard_normal((3, 500)),
        read_distribution("Normal(0, 1)", {}),
    )
    candidates = [Candidate(noise, {}, x + np.resize([1, -1], 500), x) for x in centres]
    exact = np.linalg.slogdet(np.eye(3) + np.cov(centres, bias=True))[1] / 2
    for order in itertools.permutations(range(3)):
        linearised, total = Linearised(candidates, None), 0
        for i in order:
            total += linearised.gains()[i]
            linearised.add(i)
        assert total == pytest.approx(exact)


def test_a_target_without_a_span_ends_at_the_last_observation(line):
    bare, spanned = (
        bb.choose(line, f"maximum(x{span}) < 4", {"dose": [1]}, draws=200)
        for span in ("", ", 0, 6")
    )
    assert 0 < bare.chance == spanned.chance < 1
    assert "ends at time 6, the last observation" in bare.run["notes"][-1]
    for later in ({"since": 6}, {"data": {"time": [9]}}):
        with pytest.raises(bb.InputError, match="would miss changes that come later"):
            bb.choose(line, "maximum(x) < 9", {"dose": [1, 2]}, **later)


def test_the_gain_about_a_yes_or_no_is_its_fall_in_entropy(line):
    (mean, covariance), row = linear.posterior(), linear.rows([8])[0]
    explained = (covariance @ row)[1] ** 2 / (row @ covariance @ row + SD**2)
    scores = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    chances = stats.norm.cdf(scores * np.sqrt(explained / (covariance[1, 1] - explained)))
    exact = np.log(2) - np.mean(special.entr(chances) + special.entr(1 - chances))
    picks = bb.design(line, [8], target=f"step(b - {mean[1]})", seed=SEED)
    assert picks["gain"][0] == pytest.approx(exact, abs=0.05)


def test_a_reading_beyond_the_detection_limit_teaches_nothing():
    data = {"time": [*linear.TIMES, 20], "y": [*map(str, linear.VALUES), ">8"]}
    picks = bb.design(quick_fit(linear.model(), data), [8, 100], seed=SEED)
    gains = dict(zip(*(picks.attrs["candidates"][key] for key in ("time", "gain")), strict=True))
    # At time 8 the line is far under the limit, and at 100 far over it.
    row = linear.rows([8])[0]
    exact = np.log1p(row @ linear.posterior()[1] @ row / SD**2) / 2
    assert gains[8] == pytest.approx(exact, abs=0.05) and gains[100] < 1e-3


def test_a_choice_of_dose_says_which_groups_stay_undosed():
    model = linear.model(doses={"x": {"amount": "mg"}}, groups={"column": "arm"})
    data = {"arm": ["control", "treated"] * 2, "time": [0, 0, 2, 2], "mg": [0, 3, 0, 0]}
    fit = quick_fit(model, data | {"y": [1, 1, 2, 5]})
    choice = bb.choose(fit, "x > 10", {"mg": [20]}, [2], draws=200)
    assert choice.chance == 0.5 and "No dose goes to control," in " ".join(choice.run["notes"])
