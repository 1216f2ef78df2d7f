"""Comparing fits, against the closed forms of linear models."""

import numpy as np
import pytest
from scipy import stats

import bayesbundle as bb
from tests.analysis import linear
from tests.analysis.linear import PRIOR_SD, SD, TIMES, VALUES, quick_fit
from tests.problems import SEED


def exact(rows):
    """The log evidence, and each value's log density given the others."""
    covariance = rows @ rows.T * PRIOR_SD**2 + SD**2 * np.eye(len(rows))
    precision = np.linalg.inv(covariance)
    variances = 1 / np.diag(precision)
    left_out = stats.norm(0, np.sqrt(variances)).logpdf(variances * (precision @ VALUES))
    return stats.multivariate_normal(cov=covariance).logpdf(VALUES), left_out


def test_the_evidence_and_the_predictions_are_those_of_the_closed_forms(line, tmp_path):
    model = linear.model(initial={"x": 0}, priors={"b": f"Normal(0, {PRIOR_SD})"})
    # The order of the rows must not matter.
    quick_fit(model, {"time": TIMES[::-1], "y": VALUES[::-1]}, evidence=True).save(tmp_path)
    found = bb.compare({"through zero": tmp_path, "line": line}, seed=SEED)
    table, (whole, mine), (part, theirs) = (
        found.summary(),
        exact(linear.rows(TIMES)),
        exact(TIMES[:, None]),
    )
    assert found.trustworthy and list(table.index) == ["line", "through zero"]
    np.testing.assert_allclose(table["log_evidence"], [whole, part], atol=0.03)
    np.testing.assert_allclose(table["elpd"], [mine.sum(), theirs.sum()], atol=0.3)
    assert table["difference_se"].iloc[1] == pytest.approx(np.std(mine - theirs) * 6**0.5, rel=0.1)
    assert table["probability"].iloc[0] == pytest.approx(1 / (1 + np.exp(part - whole)), abs=0.01)


def test_fits_of_other_data_are_refused(line, dosed):
    with pytest.raises(bb.InputError, match="not fits of the same observations"):
        bb.compare([line, dosed])
    with pytest.raises(bb.InputError, match="two or more"):
        bb.compare([line])


@pytest.mark.long
def test_random_effects_are_compared_by_subject(study):
    found = bb.compare([study, study])
    assert found.run["left_out"] == "group"
    assert found.summary()["elpd"].iloc[0] == pytest.approx(bb.leave_one_out(study)["elpd"].sum())


def test_probabilities_are_not_compared_with_densities():
    data = {"time": [1, 2], "y": [1, 2]}
    priors = {"a": "LogNormal(0, 1)", "b": "LogNormal(0, 1)"}
    fits = (
        linear.quick_fit(linear.model(priors=priors, observations={"y": own}), data)
        for own in ("Poisson(x)", "Normal(x, 1)")
    )
    with pytest.raises(bb.InputError, match="probabilities and the other densities"):
        bb.compare(fits)
