"""Tables as people save them give the numbers of a clean one, or a message that says why not."""

import datetime as dt
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jaxeco as je
from jaxeco.io.tables import sheets
from jaxeco.io.tables.columns import read_counts, read_samples
from tests.helpers import equations

STATES = ("hare", "lynx")
CLEAN = "year,hare,lynx\n1900,30.5,4\n1901,1047.2,\n1902,70,9.8\n"
TIMES, COUNTS = [1900, 1901, 1902], [[30.5, 4], [1047.2, np.nan], [70, 9.8]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
MODEL = equations(
    {"N": "r*N*(1 - N/K) - k*α*μ"}, {"N": 1}, dict.fromkeys("rKkαμ", 1) | {"gamma": 1}
)


@pytest.fixture
def saved(tmp_path):
    def save(content, name="table.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def workbook(path, **pages):
    book = openpyxl.Workbook()
    for title, rows in pages.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(path)
    return path


def assert_clean(data, **options):
    found = read_counts(data, STATES, **options)
    assert_array_equal(found.times, TIMES)
    assert_array_equal(found.values, COUNTS)
    return found.notes


FORMS = {
    "mark": CLEAN.encode("utf-8-sig"),
    "unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "old mac": CLEAN.replace("\n", "\r"),
    "code page": ("Lièvres et lynx\n" + GERMAN).encode("cp1252"),
    "thousands, german": "sep=;\n" + GERMAN.replace("1047", "1.047"),
    "thousands, french": GERMAN.replace("1047", "1\u202f047"),
    "thousands, english": CLEAN.replace("1047.2", '"1,047.2"'),
    "quoted decimal commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "title": "Counts of hare and lynx by year\nSpecies,hare\n,,\n\n" + CLEAN + ",,\nSource: a book",
    "headers": CLEAN.replace("year,hare,lynx", " Year ,HARE\xa0, Lynx"),
    "units": CLEAN.replace("lynx\n", "lynx\nAD,pelts,pelts\n"),
    "missing": CLEAN.replace("2,\n", "2,#N/A\n"),
    "comments": "# year, hare, lynx\n" + CLEAN.replace(",4\n", ",4 # wet, cold\n#1900,1,1\n"),
    "savetxt": "# " + CLEAN.replace("2,\n", "2,nan\n").replace(",", "  "),
    "extra": 'id,lynx,note,hare,year\n1,4,"trap #3,\nwet",30.5,1900\n2,,,1047.2,1901\n'
    "3,9.8,,70,1902",
    "dates": CLEAN.replace("0,30", "0-01-01,30")
    .replace("1,1", "1-01-01,1")
    .replace("2,7", "2-01-01,7"),
}


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms(form, saved):
    if form == "extra":
        assert "numbers in 'id' were not used" in assert_clean(saved(FORMS[form]))[0]
    assert assert_clean(saved(FORMS[form]), ignored=["id"]) == []


def test_what_is_left_out_or_assumed_is_said(saved):
    assert "line 5 was left out" in assert_clean(saved(CLEAN + "Total,1147.7,13.8\n"))[0]
    assert "no change of unit" in assert_clean(saved(CLEAN.replace("lynx", "lynx (1000s)")))[0]
    assert "thousands" in read_counts(saved("t\thare\n0\t1.234\n1\t950"), STATES).notes[0]
    notes = read_counts(saved(CLEAN.replace("lynx", "lynks").replace("70", "-999")), STATES).notes
    assert "write NA" in notes[0] and "Did you mean 'lynx'" in notes[1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t;hare\n0;1.234\n1;950\n", r"line 2.*may be 1.234 or 1234"),
        ('t,hare\n0,"1,234"\n1,950\n', r"line 2.*may be 1.234 or 1234"),
        ("t,hare\n0,1\n\n1,#DIV/0!\n", "line 4.*#DIV/0!"),
        ("t,hare\n0,1\n1,inf\n", "line 3.*finite"),
        ("t,hare\n0,1.5\n1,1_0\n", "line 3"),
        ("t,hare\n0,1\n1,10²\n", "line 3"),
        ("t,hare\n0,1\n,2\n2,3\n", "line 3.*needs a time"),
        ('t,hare,note\n0,1,a\n1,2,"b\n2,3,c\n3,4,d\n', "line 3: a quote opens"),
        ("t,hare\n0,1\n1,2\n\nt,hare,lynx\n0,1,1\n1,2,2\n", "another at line 5"),
        ("t,hare\n0,1\n1,2\nt,hare\n0,1\n", "line 4.*one header"),
        ("t hare lynx\n0 1 2\n1 2\n", "line 3 has 2 cells"),
        ("date,hare\n01/02/2024,1\n01/03/2024,2\n", "line 2.*01 February or 02 January"),
        ("date,hare\n2024-01-02,1\n2024-02-30,2\n", "line 3.*same form"),
        ("date,hare\n1/1/60,1\n1/1/75,2\n", "century"),
        ("year,month,hare\n1,1,1\n1,2,2\n", "time="),
        ("t,hares\n0,1\n1,2\n", "Did you mean 'hare' for 'hares'"),
        ("t,species,n\n0,hare,1\n0,lynx,2\n1,hare,1\n", "column of its own"),
        ("t,hare\n", "no rows"),
        (" \n", "empty"),
        (b"\x89PNG" + bytes(range(20)) * 9, "not a text file"),
        (b"PK\x03\x04 cut short", "damaged"),
        (b"\xd0\xcf\x11\xe0", "xlsx"),
    ],
)
def test_unclear_files_are_refused(text, message, saved):
    with pytest.raises(ValueError, match=f"table.csv.*{message}"):
        read_counts(saved(text), STATES)


@pytest.mark.parametrize(
    ("dates", "unit", "times"),
    [
        (["2024-02-28", "2024-03-01T12:00"], None, [0, 2.5]),
        (["01/02/2024", "15/02/2024"], "weeks", [0, 2]),
        (["2/1/24 6:00 PM", "2/15/24 12:00 AM"], "days", [0, 13.25]),
        (["01.02.2024", "01.05.2024"], "months", [0, 3]),
        (["Jan 2023", "Mar 2023"], "years", [2023, 2023 + 59 / 365]),
        (["1 July 2023", "1 July 2024"], None, np.array([2023, 2024]) + 181 / 365),
        (["45292", "45293.5"], "years", [2024, 2024 + 1.5 / 366]),
        (["20231231", "20240101"], "hour", [0, 24]),
        (["2024-01-01T00:00Z", "2024-01-01T03:00+01:00"], "hours", [0, 2]),
    ],
)
def test_dates(dates, unit, times, saved):
    path = saved("Date,hare\n" + "".join(f"{date},1\n" for date in dates))
    found = read_counts(path, STATES, time_unit=unit)
    assert_allclose(found.times, times, rtol=1e-14)
    assert len(found.notes) == (unit is None)  # a unit that was guessed is announced


def test_workbooks(tmp_path, monkeypatch):
    rows = [["Pelts"], [], [None, "Year", "Hare ", "Lynx"]]
    rows += [[None, dt.date(1900, 1, 1), "30,5", 4], [None, dt.date(1901, 1, 1), 1047.2, "NA"]]
    rows += [[], [None, dt.date(1902, 1, 1), 70, 9.8, None, "a remark"]]
    path = tmp_path / "counts.xlsx"
    assert_clean(workbook(path, notes=[["hare", "Lepus"]], data=rows))
    with pytest.raises(ValueError, match=r"Several sheets.*:SHEET"):
        read_counts(workbook(path, north=rows[:5], south=rows), STATES)
    assert_clean(f"{path}:south")
    with pytest.raises(ValueError, match=r"row 2.*may be 3 or 3000"):
        read_counts(workbook(path, data=[["t", "hare"], [0, "3.000"], [1, 2]]), STATES)
    with pytest.raises(ValueError, match=r"row 8.*no stored value"):
        read_counts(workbook(path, data=[*rows, [None, dt.date(1903, 1, 1), "=C7*2"]]), STATES)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(200_000))
    monkeypatch.setattr(sheets, "MOST_BYTES", 100_000)
    with pytest.raises(ValueError, match="unpacks to over"):
        read_counts(path, STATES)


def test_pandas_and_xarray(saved):
    frame = pd.read_csv(saved(CLEAN))
    indexed = frame.set_index("year")
    cube = xr.DataArray(COUNTS, {"time": TIMES, "state": list(STATES)})
    dated = indexed.set_axis(pd.to_datetime([f"{year}-01-01" for year in TIMES]))
    for data in (frame[::-1], frame.convert_dtypes(), indexed, indexed.to_xarray(), cube, cube.T):
        assert assert_clean(data) == []
    for data in (dated, dated.to_period("Y"), dated.to_xarray()):
        assert assert_clean(data, time_unit="years") == []
    spans = pd.Series([1, 2], pd.to_timedelta([0, 36], unit="h"), name="hare")
    assert_array_equal(read_counts(spans, STATES).times, [0, 1.5])


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("K\n1,5\n2\n", {"K": [1.5, 2]}),
        ("case,K\nmin,1\nmean,2\nmax,3\n", {"K": [1, 2, 3]}),
        ("k;n;site\n1;2;north\n", {"k": [1], "N": [2]}),
        (",K,k,R\n0,1,2,3\n", {"K": [1], "k": [2], "r": [3]}),
        ("α;μ\r\n0,5;2\r\n".encode("cp1253"), {"α": [0.5], "μ": [2]}),
        ("\u00b5\n3\n".encode("cp1252"), {"μ": [3]}),
    ],
)
def test_samples(content, columns, saved):
    assert {k: v.tolist() for k, v in read_samples(saved(content), MODEL).items()} == columns


def test_samples_that_are_wrong_or_unused(saved):
    for text, message in [
        ("K,gama\n1,2\n", "Did you mean 'gamma'"),
        ("K,alpha\n1,2\n", "Did you mean 'α'"),
        ("K,r\n1,2\n3,NA\n", "line 3.*needs every value"),
        ("N\n1\n-1\n", "line 3.*population"),
    ]:
        with pytest.raises(ValueError, match=message):
            read_samples(saved(text), MODEL)
    with pytest.warns(je.JaxecoWarning, match="'run' names no state"):
        read_samples(saved("run,K\n1,2\n"), MODEL)
    assert read_samples(xr.Dataset({"K": ("draw", [1, 2])}), MODEL)["K"].tolist() == [1, 2]
