import re
import runpy
from pathlib import Path

import pytest

import fermloop
from fermloop.testing import check_controller, check_model

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"


@pytest.mark.parametrize("kind", ["linear_mpc", "nonlinear_mpc", "cascade_gpc"])
def test_the_custom_model_follows_its_setpoint_under_each_mpc(kind):
    run = fermloop.run(EXAMPLES / "custom_model.toml", overrides={"controllers.mpc.type": kind})
    assert run["S"][[47, -1]] == pytest.approx([5, 8], abs=0.01)


def test_the_custom_controller_follows_the_recipe():
    run = fermloop.run(EXAMPLES / "custom_controller.toml")
    assert set(run["D.owner"]) == {"balance"}
    assert run["S.setpoint"][run.time == 12] == 6.5
    assert run["S"][-1] == pytest.approx(8, abs=0.01)


def test_both_keep_their_contracts():
    check_model(runpy.run_path(EXAMPLES / "custom_model.py")["Ethanol"])
    check_controller(EXAMPLES / "custom_controller.toml", "balance")


def test_the_notebook(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(EXAMPLES / "notebook.py", run_name="__main__")
    assert "ends at 40.0 %" in capsys.readouterr().out
    assert "plotly" in (tmp_path / "notebook.html").read_text("utf-8")


def test_the_tutorial_quotes_the_examples_as_they_are_and_each_works_as_printed(tmp_path):
    tutorial = (ROOT / "docs" / "tutorial.md").read_text("utf-8")
    quotes = re.findall(r"\(\.\./examples/([\w.]+)\):\n\n```\w*\n(.*?)```", tutorial, re.DOTALL)
    assert len(quotes) == 6
    for name, quote in quotes:
        assert quote.removeprefix("import fermloop\n\n\n") in (EXAMPLES / name).read_text("utf-8")
        (tmp_path / name).write_text(quote, "utf-8")
    for name in ("custom_model.toml", "custom_controller.toml"):
        assert fermloop.run(tmp_path / name, overrides={"run.duration": 12}).ok
    assert runpy.run_path(tmp_path / "notebook.py")["result"].ok
