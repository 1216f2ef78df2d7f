"""One table, saved in many ways, gives one set of numbers or an error that names the cause."""

import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesbundle import InputError
from bayesbundle.data import cells
from bayesbundle.data.grid import MAX_ROWS
from bayesbundle.data.table import Options, read_table
from bayesbundle.data.times import read_times
from tests.problems import LYNX_HARE

NAMES = ["time", "hare", "lynx"]
CLEAN = pd.read_csv(LYNX_HARE / "data.csv", comment="#").astype({"hare": float})
CSV = CLEAN.to_csv(index=False, lineterminator="\n")
GERMAN = CSV.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table"

    def read(content, names=NAMES, origin=None, **options):
        """The columns (rows, names). The first is the time."""
        if isinstance(content, str | bytes):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
            content = path
        table = read_table(content, names, Options.from_table(options))
        return np.column_stack(
            [read_times(table, names[0], origin, False)[0], *map(table.numbers, names[1:])]
        )

    return read


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(buffer)
    return buffer.getvalue()


def dated(pattern):
    days = pd.Timestamp("2020-03-01") + pd.to_timedelta(CLEAN["time"], "D")
    return CLEAN.assign(time=days.dt.strftime(pattern) if pattern else days)


ROWS = [NAMES, *CLEAN.to_numpy().tolist()]
WAYS = {
    "as shipped": (LYNX_HARE / "data.csv").read_bytes(),
    "bom": CSV.encode("utf-8-sig"),
    "utf-16": CSV.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": CSV.encode("utf-16-be"),
    "windows-1252": ("Lièvres – été\n" + CSV).encode("cp1252"),
    "windows-1251": ("Зайцы и рыси\n" + GERMAN).encode("cp1251"),
    "old mac": CSV.replace("\n", "\r"),
    "tabs": CSV.replace(",", "\t"),
    "aligned": CLEAN.to_string(index=False),
    "numpy": "# " + CSV.replace(",", " "),
    "semicolons": CSV.replace(",", ";"),
    "decimal commas": GERMAN,
    "excel's hint": "sep=;\n" + GERMAN,
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=","),
    "all quoted": CLEAN.to_csv(index=False, quoting=1),
    "title": "Pelts of hare, lynx and time\n\n,,\n" + CSV,
    "comments": CSV.replace("\n5,", '\n# a "cold year, 1905\n5,') + "# end\n",
    "empty rows": CSV.replace("\n", "\n\n,,\n"),
    "trailing separators": CSV.replace("\n", ",\n"),
    "headers": CSV.replace("time,hare,lynx", " TIME , Hare\u00a0,Lynx "),
    "spaces": CSV.replace(",", " , "),
    "index column": CLEAN.to_csv(),
    "notes column": CLEAN.assign(note="wet, cold; 1,234").to_csv(index=False),
    "iso dates": dated("%Y-%m-%d").to_csv(index=False),
    "day first": dated("%d.%m.%Y").to_csv(index=False),
    "month first": dated("%m/%d/%Y").to_csv(index=False),
    "month names": dated("%d %b %Y").to_csv(index=False),
    "xlsx": workbook(notes=[["About"]], pelts=[["Pelts"], [], *ROWS]),
    "xlsx dates": workbook(pelts=[NAMES, *dated(None).to_numpy().tolist()]),
    "frame": CLEAN,
    "frame of text": CLEAN.astype(str),
    "frame with an index": dated(None).set_index("time"),
    "dict": CLEAN.to_dict("list"),
}


@pytest.mark.parametrize("way", WAYS)
def test_every_way_of_saving_reads_as_the_clean_table(read, way):
    np.testing.assert_array_equal(read(WAYS[way]), CLEAN)


@pytest.mark.parametrize("mark", ["", "NA", "n/a", "-", "NaN", "#N/A", "–"])
def test_missing_values(read, mark):
    expected = CLEAN.replace(47.2, np.nan)
    np.testing.assert_array_equal(read(CSV.replace("47.2", mark)), expected)


def test_a_unicode_minus_and_grouped_digits(read):
    table = read('t,y\n1,−2.5\n2,1e−3\n3,"1,234.5"\n4,"12,345"', ["t", "y"])
    assert table[:, 1].tolist() == [-2.5, 1e-3, 1234.5, 12345]


def test_dates_count_from_a_stated_one(read):
    table = read("t,y\n2020-03-01 12:00,1\n2020-02-28,2", ["t", "y"], datetime.datetime(2020, 2, 1))
    assert table[:, 0].tolist() == [29.5, 27]


def test_limits():
    table = read_table({"y": ["<0.05", "> 100", "≤1", ">=2", "3"]}, ["y"], Options())
    values, limits = table.censored("y")
    assert values.tolist() == [0.05, 100, 1, 2, 3]
    assert limits.tolist() == [cells.BELOW, cells.ABOVE, cells.AT_MOST, cells.AT_LEAST, cells.EXACT]


SHEETS = workbook(a=[["t", "y"], [1, 5]], b=[["t", "y"], [1, 7]])


@pytest.mark.parametrize(
    ("content", "message", "options", "last_row"),
    [
        ("t;y\n1;1,234", "1.234 or 1234.*decimal", {"decimal": ","}, [1, 1.234]),
        ('t,y\n1,"1,234"', "1.234 or 1234.*decimal", {"decimal": "."}, [1, 1234]),
        ("t;y\n1;1.234", "1.234 or 1234.*decimal", {"decimal": ","}, [1, 1234]),
        ("t,y\n03/04/2020,1\n04/04/2020,2", "day or the month", {"dates": "day-first"}, [1, 2]),
        ("t,y\n03/04/2020,1\n04/04/2020,2", "month-first", {"dates": "month-first"}, [31, 2]),
        (SHEETS, "both have.*sheet", {"sheet": "b"}, [1, 7]),
    ],
    ids=lambda value: str(value)[:16] if not isinstance(value, bytes) else "xlsx",
)
def test_an_ambiguous_table_is_refused_until_an_option_settles_it(
    read, content, message, options, last_row
):
    with pytest.raises(InputError, match=message):
        read(content, ["t", "y"])
    assert read(content, ["t", "y"], **options)[-1].tolist() == last_row


def test_columns_that_differ_in_case_alone(read):
    assert read("t,S,s\n1,2,3", ["t", "s", "S"]).tolist() == [[1, 3, 2]]
    with pytest.raises(InputError, match=r"'Sa' and 'SA' could both be 'sa'.*columns"):
        read("t,Sa,SA\n1,2,3", ["t", "sa"])
    assert read("t,Sa,SA\n1,2,3", ["t", "sa"], columns={"sa": "SA"}).tolist() == [[1, 3]]


def test_another_code_page_is_named_as_the_cause(read):
    content = "t,зайцы\n1,2".encode("cp1251")
    with pytest.raises(InputError, match="encoding"):
        read(content, ["t", "зайцы"])
    assert read(content, ["t", "зайцы"], encoding="cp1251").tolist() == [[1, 2]]


def test_labels_are_not_garbled(tmp_path):
    def labels(text, saved_as, **options):
        (tmp_path / "t.csv").write_text(f"t,site\n1,{text}", encoding=saved_as)
        return read_table(tmp_path / "t.csv", ["t", "site"], Options(**options)).labels("site")

    assert labels("Montréal", "cp1252") == ["Montréal"]
    assert labels("Омск", "cp1251", encoding="cp1251") == labels("Омск", "utf-16") == ["Омск"]
    with pytest.raises(InputError, match=r"line 2.*code page.*encoding"):
        labels("Омск", "cp1251")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("t,y\n", "no rows"),
        ("t,y\n1,2\n2,3,5", "line 3 has 3 cells"),
        ("t y z\n1 2 3\n2 3", "line 3 has 2 cells"),
        ('t,y\n1,"2\n2,3\n3,4', "line 2 has a quote"),
        ("t,y\n1,2 mg", "line 2, column 'y': '2 mg' is not"),
        ("t,y\n1,1e999", "infinite"),
        ("t;y\n1;2,5\n2;3.5", "decimal mark"),
        ("t,y\n<1,2", "only an observed column"),
        ("t,y,y\n1,2,3", "could both be"),
        ("t,y\n2020-02-30,1", "not a date"),
        (b"\xd0\xcf\x11\xe0 and more", "old Excel"),
        (b"PK\x03\x04 cut short", "not a readable xlsx"),
        ([1, 2], "Pass a path or a DataFrame"),
    ],
)
def test_a_broken_table_is_refused_with_its_place(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content, ["t", "y"])


def test_too_many_rows_are_refused_before_they_are_parsed(read):
    with pytest.raises(InputError, match="5,000,000 rows"):
        read("t,y\n" + "1,2\n" * (MAX_ROWS + 1000), ["t", "y"])


@given(
    st.lists(st.tuples(*[st.floats(-1e9, 1e9)] * 2), min_size=1, max_size=5),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (" ", ".")]),
    st.sampled_from(["{!r}", "{:.3f}", "{:.0f}", "{:.6e}"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["", "Run 7\n\n", "# µg, °C\n"]),
)
def test_numbers_come_back_or_their_mark_is_asked_for(read, rows, signs, style, encoding, title):
    (separator, mark), texts = signs, [[style.format(x) for x in row] for row in rows]
    lines = [separator.join(row).replace(".", mark) for row in [["t", "y"], *texts]]
    content = (title + "\n".join(lines)).encode(encoding)
    try:
        table = read(content, ["t", "y"])
    except InputError as error:
        assert "decimal =" in str(error)
        table = read(content, ["t", "y"], decimal=mark)
    np.testing.assert_array_equal(table, np.array(texts, float))


@given(st.binary(max_size=30) | st.text('ty12,;.\t "\n#<-/e\0', max_size=30).map(str.encode))
def test_any_bytes_are_read_or_refused(read, tail):
    try:
        table = read(b"t,y\n1,2\n" + tail, ["t", "y"])
    except InputError:
        return
    assert table[0].tolist() == [1, 2]
