import json
import sys

import pytest

from fermloop.cli import main

GIVEN = "controllers.optimal.plan={alpha_growth=528, Cs_entry=0.005}"


@pytest.fixture
def plan(monkeypatch, capsys):
    def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["fermloop", "plan", *arguments])
        with pytest.raises(SystemExit) as caught:
            main()
        return caught.value.code, *capsys.readouterr()

    return command


def test_json_is_the_plan_for_the_parameters_that_are_set(plan):
    code, out, err = plan("penicillin-yield", "--set", "plant.parameters.m=0.0319", "--json")
    figures = json.loads(out)
    assert (code, err) == (0, "")
    assert figures["objective"] == "yield"
    assert figures["P"] == pytest.approx(60.50, abs=0.01)
    assert figures["V0"] == pytest.approx(7 + figures["S0"] / 500)
    assert 0 < figures["t2"] < figures["t3"] < figures["tf"]


def test_the_table_has_units_and_warnings_go_apart_from_it(plan):
    settings = [GIVEN, "run.duration=100", "plant.mismatch.m=0.03", "supervisor.active=[]"]
    code, out, err = plan("penicillin-yield", *(f"--set={each}" for each in settings))
    assert code == 0
    assert "the given plan for yield" in out
    assert "63.846 g" in out
    assert "would end a run at 100 h" in err
    assert "does not know plant.mismatch" in err
    assert "optimal is not active" in err


def test_one_of_several_controllers_can_be_chosen(plan):
    other = "{type='optimal_feed', final_volume=9, plan={alpha_growth=400, Cs_entry=0.005}}"
    both = ["penicillin-yield", f"--set={GIVEN}", f"--set=controllers.small={other}", "--json"]
    assert json.loads(plan(*both)[1])["S0"] == 528
    assert json.loads(plan(*both, "--controller", "small")[1])["S0"] == 400
    code, _, err = plan(*both, "--set=supervisor.active=[]")
    assert code == 2
    assert "choose from optimal, small" in err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["chemostat-pi"], 'controllers: none has type = "optimal_feed"'),
        (["penicillin-yield", "--controller", "optimum"], "did you mean 'optimal'"),
        (["penicillin-yield", "--set", "controllers.optimal.max_biomass=2"], "no feed plan"),
    ],
)
def test_bad_input_gets_a_message(plan, arguments, words):
    code, out, err = plan(*arguments)
    assert (code, out) == (2, "")
    assert words in err
