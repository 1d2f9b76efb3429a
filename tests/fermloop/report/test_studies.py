"""The pictures of `analyze` and `plan`."""

import json

import numpy as np
import pytest

from tests import pages
from tests.fermloop.cli.in_place import command

GIVEN = "--set=controllers.optimal.plan={alpha_growth=528, Cs_entry=0.005}"


@pytest.fixture
def study(monkeypatch, capsys, tmp_path):
    """A command's JSON, and its page."""

    def study(name, *arguments):
        file = tmp_path / "study.html"
        code, out, err = command(monkeypatch, capsys, name)(*arguments, "--json", "--report", file)
        assert code == 0
        assert f"report written to {file}" in err
        return json.loads(out), file

    return study


def test_the_unstable_part_of_a_branch_is_dashed_and_meets_the_stable_part_at_the_fold(study):
    analysis, file = study("analyze", "haldane-stabilized")
    living = next(branch for branch in analysis["branches"] if not branch["washed_out"])
    (fold,) = (point for point in living["bifurcations"] if point["kind"] == "fold")
    biomass = pages.panels(pages.figures(file)[0])["x"]
    stable, unstable = biomass["stable"], biomass["unstable"]
    assert (stable["line"]["dash"], unstable["line"]["dash"]) == ("solid", "dash")
    assert [min(unstable["x"]), max(unstable["x"])] == pytest.approx(living["unstable"][0], 1e-5)
    assert min(stable["y"]) == max(unstable["y"]) == pytest.approx(fold["outputs"]["x"])
    assert biomass["fold"]["x"] == pytest.approx([fold["value"]])
    assert "it has no step test" in pages.markup(file)


def test_the_step_response_is_drawn_with_its_fit(study):
    analysis, file = study("analyze", "chemostat-pi")
    response = analysis["steps"][0]["responses"]["S"]
    substrate = pages.panels(pages.figures(file)[1])["S"]
    assert substrate["model"]["y"] == pytest.approx(response["values"])
    assert substrate["first-order fit"]["y"] == pytest.approx(response["fit"])
    assert pages.table(file, "First-order fits")[2][:2] == ["D → S", "25 g/L per 1/h"]


def test_the_feed_profile_fills_the_vessel_and_shows_its_phases(study):
    plan, file = study("plan", "penicillin-yield", GIVEN)
    panels = pages.panels(pages.figures(file)[0])
    feed, volume = panels["feed"]["planned"], panels["V"]["planned"]["y"]
    assert np.trapezoid(feed["y"], feed["x"]) == pytest.approx(volume[-1] - plan["V0"], rel=1e-3)
    assert panels["Phase"]["singular feed"]["base"] == pytest.approx([plan["t2"]])


@pytest.mark.parametrize("name", ["analyze", "plan"])
def test_a_report_replaces_nothing_but_a_page(name, monkeypatch, capsys, tmp_path):
    code, _, errors = command(monkeypatch, capsys, name)("any", "--report", tmp_path / "my.toml")
    assert code == 2
    assert "must end in .html" in errors
