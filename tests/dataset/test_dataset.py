import numpy as np
import pytest

from bayesbundle import InputError
from bayesbundle.dataset.binding import bind
from bayesbundle.model.model import spec_of
from tests.problems import decay_model


@pytest.mark.parametrize(
    ("changes", "table", "message"),
    [
        ({}, "time,yy\n1,2", "no column 'y'. Did you mean 'yy'"),
        ({}, "day,y\n1,2", r"\[time\] column"),
        ({}, "time,y\n1,2\n-1,3", "line 3, column 'time': time -1 is before the start"),
        ({}, "time,y\n1,2\n,3", "line 3, column 'time': the time is missing"),
        ({}, "time,y\n1,2\n2,abc", "line 3, column 'y': 'abc' is not a finite number"),
        ({}, "time,y\n1,\n2,NA", "every observed cell is empty"),
        ({"equations": {"x": "-kk*x"}}, "time,y\n1,2", r"\[equations\] x: unknown.*mean 'k'"),
        ({"definitions": {"h": "1/kk"}}, "time,y\n1,2", r"\[definitions\] h: unknown name"),
        ({"observations": {"y": "Normal(x, sd_y)"}}, "time,y,sdy\n1,2,1", "mean 'sdy'"),
        ({"observations": {"y": "Normal(x, s)"}}, "time,y,s\n1,2,1\n2,3,0", "line 3.*sd is not"),
        ({"observations": {"y": "Normal(x, s)"}}, "time,y,s\n1,2,", "line 2, column 's'.*empty"),
        ({"observations": {"y": "LogNormal(log(x), 1)"}}, "time,y\n1,0", "line 2.*positive"),
        ({"observations": {"y": "Poisson(x)"}}, "time,y\n1,2.5", "2.5 is impossible.*whole"),
        ({"observations": {"y": "Poisson(x)"}}, "time,y\n1,-1", "-1 is impossible"),
        ({"observations": {"y": "Poisson(x)"}}, "time,y\n1,<0", "<0 is impossible"),
        ({"observations": {"y": "Binomial(n, x)"}}, "time,y,n\n1,5,4", "5 is impossible"),
        ({"initial": {"x": "d"}}, "time,y,d\n1,2,1\n2,2,3", "line 3, column 'd'.*constant"),
        ({"groups": {"column": "g"}}, "time,y,g\n1,2,a\n2,2,", "line 3.*group is missing"),
        ({}, "time,y\n1900,1\n1901,1\n1902,1\n1903,1", "look like years.*start = 1900"),
        ({"observations": {}}, "time,y\n1,2", r"\[observations\] is missing"),
    ],
)
def test_bad_data_are_refused_with_their_place(tmp_path, changes, table, message):
    (tmp_path / "d.csv").write_text(table)
    with pytest.raises(InputError, match=message):
        bind(spec_of(decay_model(**changes)), tmp_path / "d.csv")


def test_a_temperature_is_not_taken_for_the_time():
    data = {"T": [300, 310], "Time": [1, 2], "y": [1, 2]}
    np.testing.assert_array_equal(bind(spec_of(decay_model()), data).groups[0].times, [0, 1, 2])
