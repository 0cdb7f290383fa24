"""The case studies agree with their stored outputs, and suit either ArviZ. ``make notebooks`` runs them."""

import json
import re
import runpy
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest

FOLDER = Path(__file__).parents[1] / "case_studies"
OLDER = runpy.run_path(str(FOLDER / "older_arviz.py"))
STUDIES = sorted(FOLDER.glob("*.ipynb"))
NOTEBOOKS = pytest.mark.parametrize(
    "path",
    STUDIES + sorted(FOLDER.glob("solutions/*.ipynb")),
    ids=lambda path: path.relative_to(FOLDER).as_posix(),
)
NUMBER = re.compile(r"(?<![\w.])(\d+(?:\.\d+)?)(%?)")
NOT_CLAIMS = re.compile(
    r"\$\$.*?\$\$|\$.*?\$|`.*?`|\]\(.*?\)"  # Mathematics, code and links.
    r"|\b(?:19|20)\d\d\)|^(?:## )?\d\. "  # Years of citations, and the numbers of exercises.
    r"|^\*[^*\n]+[.?]\*$|## Exercises.*",  # The exercises' own words.
    re.DOTALL | re.MULTILINE,
)
CONVENTIONS = {"0", "1", "0.95", "95%"}


def cells_of(path):
    return json.loads(path.read_text("utf-8"))["cells"]


def text_of(cell):
    """Its source, and what it printed."""
    outputs = [each.get("text") or each["data"].get("text/plain", "") for each in cell.get("outputs", [])]
    return "\n".join("".join(each) for each in [cell["source"], *outputs])


def rounds_to(value, digits, percent):
    decimals = len(digits.partition(".")[2])
    return abs(value * (100 if percent else 1) - float(digits)) <= 0.5 * 10**-decimals + 1e-9


def unsupported(cells):
    """The numbers in the prose that neither the nearest code on each side, nor earlier prose, bears out."""
    code = [place for place, cell in enumerate(cells) if cell["cell_type"] == "code"]
    known, found = set(CONVENTIONS), []
    for place, cell in enumerate(cells):
        if place in code:
            continue
        near = [each for each in code if each < place][-1:] + [each for each in code if each > place][:1]
        values = [float(digits) for each in near for digits, _ in NUMBER.findall(text_of(cells[each]))]
        prose = re.sub(r"(?<=\d),(?=\d{3})", "", NOT_CLAIMS.sub(" ", text_of(cell)))
        for digits, percent in NUMBER.findall(prose):
            if digits + percent not in known and not any(rounds_to(each, digits, percent) for each in values):
                found.append(digits + percent)
            known.add(digits + percent)
    return found


@NOTEBOOKS
def test_every_number_in_the_prose_is_borne_out(path):
    assert unsupported(cells_of(path)) == []


def test_a_stale_number_is_noticed():
    code = {"cell_type": "code", "source": "share", "outputs": [{"text": "0.324 of 1594"}]}
    prose = {"cell_type": "markdown", "source": "It is 0.32, or 32% of 1,594 (Valdar 2006), not 0.35 or 3%."}
    assert unsupported([code, prose]) == ["0.35", "3%"]


@NOTEBOOKS
def test_it_was_run_in_order_and_each_figure_is_discussed(path):
    cells = cells_of(path)
    counts = [cell["execution_count"] for cell in cells if cell["cell_type"] == "code"]
    assert counts == list(range(counts[0], counts[0] + len(counts)))
    for place, cell in enumerate(cells):
        if any("image/png" in output.get("data", {}) for output in cell.get("outputs", [])):
            assert cells[place - 1]["cell_type"] == cells[place + 1]["cell_type"] == "markdown"


@pytest.mark.parametrize("study", STUDIES, ids=lambda path: path.name)
def test_every_exercise_has_its_solution(study):
    exercises = text_of(cells_of(study)[-1]).partition("## Exercises")[2]
    asked = re.findall(r"^\d\. (.*)", exercises, re.MULTILINE)
    solutions = "\n".join(map(text_of, cells_of(FOLDER / "solutions" / study.name)))
    assert asked
    assert re.findall(r"^## \d\. .*\n\n\*(.*)\*$", solutions, re.MULTILINE) == asked


def test_the_older_arviz_has_every_name_that_is_used():
    code = "".join(text_of(cell) for path in STUDIES for cell in cells_of(path))
    used = set(re.findall(r"\baz\.(\w+)\(", code))
    assert "plot_rank" in used
    assert used <= set(OLDER)


@pytest.mark.skipif(az.__version__ >= "1", reason="it is for the older ArviZ")
def test_the_older_arviz_draws_each_plot():
    rng = np.random.default_rng(0)
    results = {
        name: OLDER["from_dict"](
            {
                "posterior": {"beta": rng.normal(size=(2, 100, 2))},
                "posterior_predictive": {"y": rng.integers(0, 2, (2, 100, 30))},
                "log_likelihood": {"y": rng.normal(level, 0.1, (2, 100, 30))},
                "observed_data": {"y": rng.integers(0, 2, 30)},
            }
        )
        for name, level in {"worse": -2, "better": -1}.items()
    }
    table = OLDER["compare"](results, round_to="none")
    assert table["elpd_diff"].to_dict() == pytest.approx({"better": 0, "worse": -30}, abs=0.5)
    one, beta = results["better"], {"var_names": ["beta"], "coords": {"beta_dim_0": [1]}}
    plt.close("all")
    OLDER["plot_compare"](table)
    OLDER["plot_trace"](one, **beta)
    OLDER["plot_rank"](one, thin=True, **beta)
    OLDER["plot_forest"](results, **beta).add_legend("model")
    OLDER["plot_ppc_dist"](one, kind="kde")
    OLDER["plot_ppc_tstat"](one, np.mean)
    OLDER["plot_ppc_pava"](one)
    assert [plt.figure(each).axes[0].has_data() for each in plt.get_fignums()] == [True] * 7
    plt.close("all")
