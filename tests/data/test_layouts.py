"""Random tables in random layouts, and what only workbooks and data frames can hold."""

import datetime
import random
import warnings
import zipfile
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bayesbundle as bb
from bayesbundle.dataset.binding import bind
from bayesbundle.dataset.reading import cell_rows
from bayesbundle.model.model import spec_of


def spec(**more):
    observations = dict.fromkeys(more.pop("observed", "y"), "Normal(x, 1)")
    tables = {"equations": {"x": "-k*x"}, "initial": {"x": 9}, "priors": {"k": "LogNormal(0, 1)"}}
    return spec_of(bb.Model(**tables, observations=observations, **more))


GROUPED = spec(observed="yz", groups={"column": "subject"}, time={"unit": "hours"})
PLAIN = spec(time={"unit": "hours"})
START = datetime.datetime(2021, 12, 30)
CLOCKS = (
    str,
    "{}:00:00".format,
    lambda hours: (START + datetime.timedelta(hours=hours)).isoformat(),
    lambda hours: (START + datetime.timedelta(hours=hours)).strftime("%d-%b-%y %H:%M"),
    lambda hours: (START + datetime.timedelta(hours=hours + 2)).strftime("%Y/%m/%d %H:%M UTC+2"),
)


def cells(model, data):
    with warnings.catch_warnings(action="ignore"):
        return sorted(row[:4] for row in cell_rows(bind(model, data)))


def typed(rng):
    """The text of a table, and the cells that it means."""

    def maybe(chance=0.3):
        return rng.random() < chance

    times, clock = [0, *sorted(rng.sample(range(1, 90), rng.randint(1, 4)))], rng.choice(CLOCKS)
    groups = rng.sample(["A", "Max", "7", "rat 2", "N"], rng.randint(1, 3))
    meant = [(g, t, c, round(rng.uniform(-9, 99), 2)) for g in groups for t in times for c in "yz"]
    if maybe():
        rows = [{"subject": g, "time": clock(t), "name": c, "value": x} for g, t, c, x in meant]
    else:
        pairs = zip(meant[::2], meant[1::2], strict=True)
        rows = [{"subject": a[0], "time": clock(a[1]), "y": a[3], "z": b[3]} for a, b in pairs]
    keys = rng.sample(list(rows[0]), 4)
    keys = ["sample"] * maybe() + keys + ["note"] * maybe()
    units = {"time": "h", "y": "mg/L", "z": "%", "value": "nM"}
    style = rng.choice([str, str.upper, lambda k: f"{k} ({units[k]})" if k in units else k])
    header = list(map(style, keys))
    lines = [["Study of y over time"]] * maybe() + [header]
    lines += [[units.get(key, "") for key in keys]] * maybe()
    for i, row in enumerate(rows):
        own = {"sample": rng.choice([f"#{i}", f"%{i}", "#REF!", f"s{i}"]), "note": "fine"}
        lines += [["# 12, 13 lost"]] * maybe(0.1) + [[], ["Next"], header] * (i > 0 and maybe(0.1))
        lines.append([(row | own)[key] for key in keys if key != "note" or maybe()])
    total = {"subject": rng.choice(["Mean", "TOTAL", "Average:"]), "time": clock(1), "name": "y"}
    lines += [[total.get(key, "" if key in ("note", "sample") else 5) for key in keys]] * maybe()
    delimiter = rng.choice(",;\t|")
    return "".join(delimiter.join(map(str, line)) + "\n" for line in lines), sorted(meant)


def is_read_rightly(seed, path):
    """Or else it is refused."""
    text, meant = typed(random.Random(seed))
    path.write_text(text)
    try:
        assert cells(GROUPED, path) == meant, text
    except bb.InputError:
        return False
    return True


def test_random_layouts_give_the_same_cells_or_an_error(tmp_path):
    assert np.mean([is_read_rightly(seed, tmp_path / "data.csv") for seed in range(300)]) > 0.9


def workbook(path, *rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    return path


def test_a_formula_that_was_never_calculated(tmp_path):
    path = workbook(tmp_path / "a.xlsx", ["time", "y", "half"], [0, 9, "=B2/2"], [1, None])
    assert cells(PLAIN, path) == [("", 0, "y", 9)]
    with pytest.raises(bb.InputError, match=r"row 3, column 'y'.*no stored value"):
        cells(PLAIN, workbook(path, ["time", "y"], [0, 9], [1, "=B2/2"]))


def test_spans_of_time_in_a_workbook_and_a_frame(tmp_path):
    spans, meant = [datetime.time(0, 30), datetime.timedelta(hours=26)], [0.5, 26]
    path = workbook(tmp_path / "a.xlsx", ["time", "y"], *([x, 1] for x in spans))
    frame = pd.DataFrame({"time": pd.to_timedelta(meant, "h"), "y": 1})
    assert cells(PLAIN, path) == cells(PLAIN, frame) == [("", t, "y", 1) for t in meant]


def test_a_damaged_sheet(tmp_path):
    whole = zipfile.ZipFile(workbook(tmp_path / "a.xlsx", ["time", "y"], [0, 9], [1, 6]))
    with whole, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as damaged:
        for name in whole.namelist():
            damaged.writestr(name, whole.read(name)[: -150 if "sheet1" in name else None])
    with pytest.raises(bb.InputError, match="not a readable xlsx"):
        cells(PLAIN, tmp_path / "b.xlsx")


def test_arrow_and_polars_tables():
    """By the methods that give their columns, since neither library is a dependency."""
    columns = {"time": [0, 1], "y": [9.0, None]}
    methods = {"__module__": "polars.dataframe.frame", "to_dict": lambda _, as_series: columns}
    for table in (SimpleNamespace(to_pydict=lambda: columns), type("DataFrame", (), methods)()):
        assert cells(PLAIN, table) == [("", 0, "y", 9)]
