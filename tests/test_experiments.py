"""The papers' scripts give the manual's tables, and verdicts follow from values."""

import csv
import re

import numpy as np
import pytest
from PIL import Image

from experiments import page
from experiments.__main__ import PAPERS, main
from experiments.claims import AGREES, DIFFERS, UNCHECKABLE, Claims
from experiments.study import Study, trend
from tests.helpers import ROOT

PAGE = ROOT / "docs" / "papers.md"
NUMBER = re.compile(r"(-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?)")
# From SymPy, SciPy and CasADi: each must stand in the jaxeco column of a row with that verdict.
INDEPENDENT = {
    "ghosh": {
        DIFFERS: ["0.040519", "0.47278", "0.48735", "0.63369", "0.054765", "27.903"],
        AGREES: ["252,934", "3.3207", "(0.16862, 0.8724)", "(31.48, 14.18, 6.285)"],
    },
    "chua": {AGREES: ["0.49964", "36.909", "(3.3333, 0.1275)"], DIFFERS: ["weak"]},
    "maiti": {AGREES: ["1.1623", "3.13 to 3.24"], DIFFERS: ["4299.9", "0.79553"]},
    "singh": {DIFFERS: ["128", "3.0268", "3.4762", "17.621", "7.5621", "-3.0169", "1.13e-91"]},
    "kumar": {AGREES: ["0.75676", "-0.40416"], DIFFERS: ["0.52819", "0.35653"]},
}


def cells(table):
    return [line.strip("| ").split(" | ") for line in table.splitlines()[4:]]


def assert_reads_alike(found, kept):
    """On another machine a last digit may round otherwise, or a member cross a threshold."""
    found, kept = NUMBER.split(found), NUMBER.split(kept)
    assert found[::2] == kept[::2]
    for new, old in zip(found[1::2], kept[1::2], strict=True):
        digits = len(re.sub(r"e.*|\D", "", old).lstrip("0"))
        share = min(0.05, 10.0 ** (1 - digits)) if "." in old else 0.01
        new, old = (float(x.replace(",", "")) for x in (new, old))
        assert new == pytest.approx(old, rel=share, abs=0)


@pytest.mark.parametrize("paper", PAPERS)
@pytest.mark.slow
def test_a_quick_run_gives_the_manuals_table(paper, tmp_path):
    """If a change is intended, run `python -m experiments --out DIR --page docs/papers.md`."""
    main(["--quick", "--out", str(tmp_path), "--paper", paper])
    assert [path.name for path in tmp_path.iterdir()] == [paper]
    folder, kept = tmp_path / paper, page.table_in(PAGE, paper)
    table = (folder / "claims.md").read_text("utf-8")
    assert [(*row[:2], row[4]) for row in cells(table)] == [(*r[:2], r[4]) for r in cells(kept)]
    assert table.splitlines()[0] == kept.splitlines()[0]
    for new, old in zip(cells(table), cells(kept), strict=True):
        assert_reads_alike(" | ".join(new), " | ".join(old))

    with open(folder / "claims.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    for verdict, values in INDEPENDENT[paper].items():
        column = " ".join(row["jaxeco"] for row in rows if row["verdict"] == verdict)
        assert [value for value in values if value not in column] == []

    shown = re.findall(rf"gallery/{paper}-([\w-]+\.png)", PAGE.read_text("utf-8"))
    assert shown
    for name in shown:
        assert (PAGE.parent / "gallery" / f"{paper}-{name}").exists()
        with Image.open(folder / name) as picture:
            assert np.asarray(picture.convert("L")).std() > 5


@pytest.mark.parametrize(
    ("rule", "values", "more", "verdict"),
    [
        ("number", ("(0.13, -0.63)", [0.1366, -0.626]), {}, AGREES),
        ("number", ("0.13", 0.141), {}, DIFFERS),
        ("number", ("0.13", 0.124), {}, DIFFERS),
        ("number", ("0.13", np.nan), {}, DIFFERS),
        ("number", ("0.13", []), {}, DIFFERS),
        ("number", ("600", 600), {"most": 50}, UNCHECKABLE),
        ("formula", ([1, 0], [1 + 1e-7, 0]), {}, AGREES),
        ("formula", (1e-12, 2e-12), {}, DIFFERS),
        ("formula", (1, [1, 1]), {}, DIFFERS),
        ("words", ("stable", "unstable"), {}, DIFFERS),
        ("whether", (True,), {}, AGREES),
        ("whether", (True,), {"lacks": "N"}, UNCHECKABLE),
        ("always", ([True, True], "runs"), {}, AGREES),
        ("always", ([True, False], "runs"), {}, DIFFERS),
        ("always", ([], "runs"), {}, UNCHECKABLE),
    ],
)
def test_verdicts_follow_from_the_values(rule, values, more, verdict):
    claims = Claims()
    getattr(claims, rule)("where", "claim", *values, **more)
    assert claims.rows[0].verdict == verdict


def test_trends():
    found = [trend(x) for x in ([1, 2, 3], [3, 1, 1, 2], [1, 1 + 1e-9])]
    assert found == ["rises", "falls, then rises", "does not change"]


def test_the_page_is_rewritten_only_between_its_marks(tmp_path, capsys):
    path, study = tmp_path / "page.md", Study(tmp_path / "chua", quick=False)
    path.write_text("gallery/chua-a.png\n<!-- chua -->\nold\n<!-- end -->\nafter")
    Image.new("RGB", (1520, 400)).save(study.folder / "a.png")
    study.number("Fig. 1", "Hopf point", "0.5", 0.7)
    page.update(path, "chua", study)
    assert page.table_in(path, "chua") == study.markdown()
    assert path.read_text().endswith("| 0.5 | 0.7 | differs |\n\n<!-- end -->\nafter")
    with Image.open(tmp_path / "gallery" / "chua-a.png") as small:
        assert small.size == (760, 200)
    with pytest.raises(SystemExit):
        main(["--out", str(tmp_path), "--page", str(path)])
    assert "no table between <!-- ghosh -->" in capsys.readouterr().err
