"""Arrays in model files, in tables, and on the command line."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxeco as je
from jaxeco.cli.inputs import GridOptions, ModelOptions
from jaxeco.cli.options import read_names
from jaxeco.io.tables.columns import read_counts, read_samples
from jaxeco.io.tables.matrices import read_array
from tests.helpers import equations, run

A = [[1, 0.25], [-0.5, 2]]
COMMUNITY = """
cutoff = { N = 1e-6 }
[states]
N = { size = 2, value = 0.2 }
N[1] = 0.3
[params]
n = 3
r = { table = "traits.csv", column = "r" }
A = "A.csv"
[equations]
N = "N*(r - A @ N)"
N[0] = "n"
"""


def written(folder, text, name="A.csv"):
    (folder / name).write_bytes(text.encode())
    return folder / name


@pytest.fixture(scope="module")
def community(tmp_path_factory):
    folder = tmp_path_factory.mktemp("community")
    written(folder, ",hare,vole\nhare,1,0.25\nvole,-0.5,2\n")
    written(folder, "id,species,r (1/day)\n1,hare,1.5\n2,vole,0.5\n", "traits.csv")
    return str(written(folder, COMMUNITY, "community.toml"))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1,0.25\n-0.5,2\n", A),
        ("1, 0.25,\r\r\n-0.5, 2,\r\r\n", A),
        ('"","a","b"\n"a",1,0.25\n"b",-0.5,2\n', A),
        ('"","V1","V2"\n"1",1,0.25\n"2",-0.5,2\n', A),
        ('"a.b" "c"\n"a b" 1 0.25\n"c" -0.5 2\n', A),
        ('"V1" "V2"\n"1" 1 0,25\n"2" -0,5 2\n', A),
        ("a\tb\na\t1\t0.25\nb\t-0.5\t2\n", A),
        (",0,1\n0,1.0,0.25\n1,-0.5,2.0\n", A),
        (",10,20\n10,1.0,0.25\n20,-0.5,2.0\n", A),
        ("# a b\n1.0e+00 2.5e-01\n-5.0e-01 2.0e+00\n", A),
        ("\ufeffEffects;;\n;;\non;a;b\na;1;0,25\nb;-0,5;2\n", A),
        ("Species 1,1,0.25\nSpecies 2,-0.5,2\n", A),
        ("a,b\n1,0.25\n-0.5,2\n", A),
        (",a,b\na,1,0.25\n,,\nb,-0.5,2\n\n", A),
        ("0-4,5+\n1,0.25\n-0.5,2\n", A),
        ("r\n0,5\n1,25\n", [0.5, 1.25]),
        ("1\n0.25\n", A[0]),
        ("1,0.25\n", A[0]),
        ("r\n1\n0,25\n", A[0]),
        ('"","x"\n"1",1\n"2",0.25\n', A[0]),
        ('"x"\n"1" 1\n"2" 0.25\n', A[0]),
        (",0\n0,1\n1,0.25\n", A[0]),
        ("hare,1\nvole,0.25\n", A[0]),
        ("hare,vole\n1,0.25\n", A[0]),
    ],
)
def test_tables_as_they_are_saved(tmp_path, text, expected):
    assert read_array(written(tmp_path, text)).values.tolist() == expected


@pytest.mark.parametrize(
    ("text", "shape", "expected"),
    [
        ("0,1\n1.0,0.25\n-0.5,2.0\n", (2, 2), A),
        ("0,1\n1.0,0.25\n-0.5,2.0\n", (3, 2), [[0, 1], *A]),
        ("id,a,b\n1,1,0.25\n2,-0.5,2\n", (2, 2), A),
        ("0\n1\n0.25\n", (2,), A[0]),
        ("1,5\n3,25\n", (2,), [1.5, 3.25]),
        ("1,5\n3,25\n", (2, 2), [[1, 5], [3, 25]]),
    ],
)
def test_a_table_with_two_readings_needs_its_size(tmp_path, text, shape, expected):
    with pytest.raises(ValueError, match=r"line 1: cannot tell .* size = "):
        read_array(written(tmp_path, text))
    assert read_array(tmp_path / "A.csv", shape).values.tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",a,b\nb,1,2\na,3,4\n", "rows of .* is 'b', but of its columns it is 'a'"),
        (",a,b\na,1,\nb,3,4\n", r"line 2: column 3 \('b'\) is empty.*write 0"),
        (",0.2\n0.2,1\n", "line 1: column 1 is empty"),
        ("1,O.2,3\n0.4,5,6\n", "line 1: column 2 holds 'O.2'"),
        ("1.5,2\n3,4,5\n6,7,8\n", "line 2 has 3 cell.*line 1 has 2"),
        ("0.5\n\n0.3\n0.2\n", "line 2 is empty"),
        ("x,a,b\n,kg,kg\na,1,2\nb,3,4\n", "Keep one header"),
        ("from,to,a\nx,y,0.5\ny,x,0.2\n", "column 2 .*holds 'y'"),
        (",a,b\na,1,2\nb,3,4\nTotal,4,6\n", "ends with 'Total'"),
        ("r\n1,5\n2,25\n", "cannot tell .* decimal points"),
        ("a 0,5\nb 1,25\n", "cannot tell .* decimal points"),
        ("1,500;2\n3;4\n", "may be 1.5 or 1500"),
    ],
)
def test_faulty_tables(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read_array(written(tmp_path, text))


def test_a_size_drops_no_numbers(tmp_path):
    with pytest.raises(ValueError, match=r"shape \(3,\), and \(2,\) is needed"):
        read_array(written(tmp_path, "100\n200\n300\n"), (2,))


def test_workbooks(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "data.xlsx") as book:
        pd.DataFrame(A).to_excel(book, sheet_name="A", startrow=2, startcol=1)
        pd.DataFrame({"r": [3, 4]}).to_excel(book, sheet_name="traits")
    assert read_array(path, sheet="A").values.tolist() == A
    assert read_array(f"{path}:traits", column="r").values.tolist() == [3, 4]
    with pytest.raises(ValueError, match="has the sheets A, traits"):
        read_array(path)


def test_a_model_file_with_tables(community, tmp_path):
    model = je.load_model(community)
    assert model.states["N"].tolist() == [0.2, 0.3]
    assert (model.params["A"].tolist(), model.params["r"].tolist()) == (A, [1.5, 0.5])
    assert model._system.function.rates[1] == ("N[0]", "n")
    written(tmp_path, "vole,hare\n1,0.25\n-0.5,2\n")
    written(tmp_path, "species,r\nhare,1.5\nvole,0.5\n", "traits.csv")
    for old, new, message in [
        ("", "", "line 9: .*traits.csv is 'hare', but .*A.csv it is 'vole'"),
        ("A.csv", "B.csv", "line 9: There is no data file"),
        ("N[1]", "N[2]", r"line 5: There is no N\[2\]"),
        ("size = 2", "size = 2.5", "line 4: The size of N"),
        ('"A.csv"', "[[1, 2], [3]]", "line 9: The rows of A differ"),
    ]:
        with pytest.raises(ValueError, match=message):
            je.load_model(written(tmp_path, COMMUNITY.replace(old, new), "bad.toml"))


def test_saving_arrays(tmp_path):
    model = equations(
        {"N": "-N", "X": "-X", "a": "w", "N[0]": "sum(X)"},
        {"N": np.full(20, 0.1), "X": np.array([[1 / 3, -2.0]]), "a": "2*w"},
        {"w": np.array([1e-300, np.pi])},
        signed=["X[0,1]"],
        angles=["a"],
        cutoff={"N": 1e-3, "X[0,0]": 0.1},
    )
    je.save_model(model, path := tmp_path / "saved.toml")
    text, again = path.read_text(), je.load_model(path)
    assert 'angles = ["a"]\ncutoff = { N = 0.001, "X[0,0]" = 0.1 }' in text
    assert "N = { size = 20, value = 0.1 }" in text
    assert (again._system, again.start_formulas) == (model._system, {"a": "2*w"})
    np.testing.assert_equal({**again.states, **again.params}, {**model.states, **model.params})


def test_columns_of_entries(community, tmp_path):
    path = written(tmp_path, "t,T[1] (kg),T[0],P [kg]\n0,1,2,3\n1,4,5,6\n")
    assert read_counts(path, ["T[0]", "T[1]", "P"]).values.tolist() == [[2, 1, 3], [5, 4, 6]]
    with pytest.raises(ValueError, match=r"no N\[2\]. Entries run from N\[0\]"):
        read_counts({"t": [0, 1], "N[1]": [1, 2], "N[2]": [3, 4]}, ["N[0]", "N[1]"])
    model = je.load_model(community)
    found = read_samples(written(tmp_path, 'N[0],A[0,1],"A[1, 0]",r[1],n\n1,2,3,4,5\n'), model)
    assert found == {"N[0]": 1, "A[0,1]": 2, "A[1,0]": 3, "r[1]": 4, "n": 5}
    with pytest.raises(ValueError, match="A is an array"):
        read_samples({"A": [1, 2]}, model)


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_labels_in_result_files(tmp_path, suffix):
    result = xr.Dataset(
        {"R0": (("A[0,1]", "sample"), A)},
        {"A[0,1]": [0.0, 1.0], "N[0]": ("sample", [2.0, 3.0]), "n[0]": ("sample", [4.0, 5.0])},
        {"jaxeco_format": 1},
    )
    je.save(result, tmp_path / f"result{suffix}")
    assert je.load(tmp_path / f"result{suffix}").identical(result)


def test_sampled_arrays_in_csv(tmp_path):
    result = xr.Dataset(
        {"R0": ("sample", [3.0])},
        {"A": (("sample", "A_axis0", "A_axis1"), [A])},
        {"jaxeco_format": 1, "question": "reproduction_number"},
    )
    je.save(result, path := tmp_path / "result.csv")
    assert path.read_text() == '"A[0,0]","A[0,1]","A[1,0]","A[1,1]",R0\n1.0,0.25,-0.5,2.0,3.0\n'


def test_flags_take_labels_and_arrays(community, tmp_path):
    assert read_names(["A[0,1],r, X[1, 2]"]) == ["A[0,1]", "r", "X[1, 2]"]
    table = written(tmp_path, "0,1\n5,6\n7,8\n")
    settings = ["A[0, 1]=0.5", f"A={table}", "N=0.7", "r=1e-1,2"]
    model = ModelOptions(community, settings, cutoffs=["N=0.01", "N[1]=0.1"]).read()
    assert model.params["A"].tolist() == [[5, 0.5], [7, 8]]
    assert (model.states["N"].tolist(), model.params["r"].tolist()) == ([0.7, 0.7], [0.1, 2])
    assert model.cutoff == {"N[0]": 0.01, "N[1]": 0.1}
    grid = GridOptions(sample_ranges=["r[1]=5:6", "r=1:2:log"], sample_method="random")
    samples = grid.read(ModelOptions(community))[1]["samples"]
    assert samples.design["box"] == {"r[0]": (1, 2), "r[1]": (5, 6)}
    assert samples.design["log"] == ["r[0]"]
    with pytest.raises(ValueError, match=r"r\[0\] is both set and varied"):
        grid.read(ModelOptions(community, ["r[0]=1"]))
    with pytest.raises(ValueError, match=r"that has shape \(\), and N has shape \(2,\)"):
        ModelOptions(community, ["N=n/2"]).read()


def test_showing_arrays(community, capsys):
    assert run("models", community) == 0
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.split("\n")]
    assert {"cutoff: N = 1e-06", "N population [0.2, 0.3]", "1 -0.5 2"} <= set(lines)


def test_brackets_after_a_plain_name_are_a_unit_even_if_they_hold_a_number():
    model = je.Model.from_equations({"share": "-share"}, states={"share": 1})
    table = pd.DataFrame({"share[1]": [0.25, 0.5]})
    assert read_samples(table, model)["share"].tolist() == [0.25, 0.5]
