"""Results come in parts, the verdict first."""

import json

import pytest

from qecnet import analysis, workflows
from qecnet.analysis import evaluation
from tests.cli.commands import qecnet
from tests.schemes import fock_scheme


@pytest.fixture
def source(tmp_path):
    fock_scheme(1, 3, cutoff=4).save(tmp_path / "s.npz")
    return tmp_path / "s.npz"


def interrupt(*_):
    raise KeyboardInterrupt


def test_the_parts_add_up_to_the_whole(source):
    calls = []
    results = workflows.evaluate(source, progress=lambda *known: calls.append(known))
    assert [len(missing) for _, missing in calls] == [3, 2, 1, 0]
    whole = analysis.evaluate(workflows.load_scheme(source))
    assert json.dumps(results) == json.dumps(whole)
    first, _, with_budget, _ = (found[0].results for found, _ in calls)
    assert (first["lifetime_us"], "budget" in first) == (whole["lifetime_us"], False)
    assert with_budget["budget"] == whole["budget"]


def test_an_interrupted_evaluate_has_printed_what_it_knew(source, capsys, monkeypatch):
    monkeypatch.setattr(evaluation, "cross_check", interrupt)
    assert qecnet("evaluate", source) == 130
    out, err = capsys.readouterr()
    assert (out.split()[:2], "Word 1" in out, err) == (["Verdict", "Beats"], True, "")
    assert qecnet("evaluate", source, "--json") == 130
    out, err = capsys.readouterr()
    assert (out, err.split()[0]) == ("", "Beats")


def test_a_comparison_gives_every_verdict_before_its_table(source, tmp_path, capsys):
    fock_scheme(0, 1, cutoff=3).unprotected().save(tmp_path / "bare.npz")
    assert qecnet("evaluate", source, tmp_path / "bare.npz") == 0
    out = capsys.readouterr().out
    texts = ["Beats", "Does not beat", "lifetime ratio", "decay-rate gain", "F without osc"]
    assert sorted(texts, key=out.index) == texts
    assert [out.count(text) for text in texts] == [1] * 5


def test_an_interrupted_report_says_what_is_missing(source, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(evaluation, "cross_check", interrupt)
    assert qecnet("report", source, "--out", tmp_path) == 130
    out, err = capsys.readouterr()
    assert (out, err.split()[0]) == ("", "Beats")
    page = " ".join((tmp_path / "report.html").read_text("utf-8").split())
    assert "Still missing: the checks; the figures; the error budget; the sensitivities." in page
    assert ("Beats break-even" in page, page.endswith("</html>")) == (True, True)
