import re

import pytest

import bayesbundle as bb
from bayesbundle.cli.starter import EXAMPLES
from tests.cli.running import run


@pytest.mark.parametrize("name", EXAMPLES)
def test_each_example_fits_and_finds_what_its_data_were_simulated_with(name, tmp_path):
    assert run("new", name, tmp_path).status == 0
    posterior = bb.fit(tmp_path / "model.toml", tmp_path / "data.csv")
    assert posterior.trustworthy
    for key, truth in re.findall(r"(\w+) = (\d+\.?\d*)", (tmp_path / "data.csv").read_text()):
        assert abs(posterior[key].mean() - float(truth)) < 3 * posterior[key].std()


def test_nothing_is_overwritten_and_a_wrong_name_lists_the_right_ones(tmp_path):
    (tmp_path / "data.csv").write_text("mine")
    assert "exists already" in run("new", "sir", tmp_path).err
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("data.csv", "mine")]
    done = run("new", "seir", tmp_path / "other")
    assert (done.status, "decay, sir" in done.err) == (2, True)
