import numpy as np
import pandas as pd
import pytest

import bayesbundle as bb
from tests.analysis import linear

DOSED = {
    "equations": {"x": "-k*x"},
    "initial": {"x": 0},
    "doses": {"x": {"amount": "dose"}},
    "priors": {"k": "LogNormal(log(0.2), 0.5)"},
    "observations": {"y": "Normal(x, 0.5)"},
}


@pytest.fixture(scope="session")
def line():
    return linear.quick_fit(linear.model(), linear.DATA)


@pytest.fixture(scope="session")
def dosed():
    """Doses of 10 at the times 0 and 6."""
    times = np.array([0, 1, 3, 5, 6, 8.0])
    curve = 10 * np.exp(-0.2 * times) + 10 * np.exp(-0.2 * (times - 6)) * (times > 6)
    doses = np.where(times % 6 == 0, 10, np.nan)
    table = {"time": times, "dose": doses, "y": np.where(np.isnan(doses), curve, np.nan)}
    return linear.quick_fit(bb.Model(**DOSED), table)


@pytest.fixture(scope="session")
def study_table():
    """Boluses at 0 and 12 of two sizes, into a volume that is log-normal about WT/7."""
    rng, rows = np.random.default_rng(3), []
    for i in range(30):
        weight, dose = rng.uniform(50, 90), 100 * (1 + 3 * (i % 2))
        volume = weight / 7 * np.exp(0.3 * rng.standard_normal())
        own = {"ID": i + 1, "WT": weight, "SEX": "FM"[i % 3 == 0], "NOTE": f"visit {i}"}
        for time in (0, 2, 12, 13, 18):
            level = dose / volume * (np.exp(-0.1 * time) + np.exp(-0.1 * (time - 12)) * (time > 12))
            value = level * np.exp(0.1 * rng.standard_normal())
            cells = {"AMT": dose, "DV": np.nan} if time % 12 == 0 else {"AMT": 0, "DV": value}
            rows.append(own | {"TIME": time, "ALB": 40 + time + i} | cells)
    return pd.DataFrame(rows)


@pytest.fixture(scope="session")
def study(study_table, tmp_path_factory):
    """It is read back from its folder, which must keep all that the questions need."""
    model = bb.Model(
        data={"format": "events", "rules": "nonmem"},
        equations={"x": "-k*x"},
        initial={"x": 0},
        constants={"reference": 70},
        definitions={"C": "x/V"},
        priors={"k": "LogNormal(-2, 1)", "TV": "LogNormal(2, 1)", "omega": "HalfNormal(0.5)"},
        groups={"column": "ID", "priors": {"V": "LogNormal(log(TV*WT/reference), omega)"}},
        observations={"DV": "LogNormal(log(C), 0.1)"},
    )
    folder = tmp_path_factory.mktemp("study")
    linear.quick_fit(model, study_table).save(folder)
    return bb.Posterior.load(folder)
