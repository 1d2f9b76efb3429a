import math

import pytest

from fermloop.scenario import ScenarioError, load_blueprint

PID = {"type": "pid", "measure": "S", "input": "D"}
ON_THE_SETPOINT = {"type": "constant", "values": {"S.setpoint": 1}}

# Each mistake, with the key that it is reported under and the words that say how to mend it.
MISTAKES = [
    ({"run.sead": 1}, "run.sead", "did you mean 'seed'?"),
    ({"run.period": 0}, "run.period", "must be greater than 0"),
    ({"run.speed": "fast"}, "run.speed", "a number or 'max'"),
    ({"setpoints.SS": 1}, "setpoints.SS", "did you mean 'S'?"),
    ({"plant.parameters.ks": 1}, "plant.parameters.ks", "did you mean 'Ks'?"),
    ({"plant.initial.x": 1}, "plant.initial.x", "did you mean 'X'?"),
    ({"inputs.D.initial": 2}, "inputs.D.initial", "2 is outside 0 to 0.5; move it inside"),
    ({"inputs.D.safe": -1}, "inputs.D.safe", "-1 is outside 0 to 0.5"),
    ({"setpoints.X": {"initial": 1, "min": 3, "max": 2}}, "setpoints.X.min", "3 is above max, 2"),
    ({"controllers.pi.kp": math.nan}, "controllers.pi.kp", "must be a finite number"),
    ({"controllers.pi.ki": "0.1"}, "controllers.pi.ki", "remove the quotes"),
    ({"controllers.pi.bais": 0.1}, "controllers.pi.bais", "did you mean 'bias'?"),
    ({"controllers.pi.measure": "s"}, "controllers.pi.measure", "did you mean 'S'?"),
    ({"controllers.c": {"type": "pidd"}}, "controllers.c.type", "did you mean 'pid'?"),
    ({"controllers.safe": PID}, "controllers.safe", "is reserved"),
    ({"events[0].at": "2 d"}, "events[0].at", "48 is after the end of the run, at 22"),
    (
        {"controllers.b": PID, "supervisor.active": ["pi", "b"]},
        "supervisor.active",
        "pi and b both drive D",
    ),
    (
        {"controllers.f": ON_THE_SETPOINT, "supervisor.fallback": ["f"]},
        "supervisor.fallback",
        "f does not cover the inputs",
    ),
]


def refusal(overrides, scenario="chemostat-pi"):
    with pytest.raises(ScenarioError) as caught:
        load_blueprint(scenario, overrides)
    return caught.value


@pytest.mark.parametrize(("mistake", "key", "words"), MISTAKES, ids=[m[1] for m in MISTAKES])
def test_one_mistake_gives_one_message_with_file_key_and_fix(mistake, key, words):
    (line,) = str(refusal(mistake)).split("\n")
    assert line.startswith(f"chemostat-pi: {key}: ")
    assert words in line


def test_all_mistakes_are_reported_at_once():
    error = refusal({key: value for mistake, _, _ in MISTAKES for key, value in mistake.items()})
    assert sorted(key for key, _ in error.problems) == sorted(key for _, key, _ in MISTAKES)


def test_a_misspelt_key_is_not_also_missing_and_hides_nothing():
    error = refusal({"controllers.pi": {"type": "pid", "mesure": "S", "input": "d"}})
    assert [key for key, _ in error.problems] == ["controllers.pi.mesure", "controllers.pi.input"]


def test_a_key_stays_text():
    message = str(refusal({"run": {"period": 1, "a\nerror: \x1b[2J": 1}}))
    assert message.isprintable()
    assert r"run.a\nerror: \x1b[2J" in message


def test_a_flood_of_mistakes_is_cut_short():
    lines = str(refusal({f"run.k{i}": 1 for i in range(100)})).split("\n")
    assert lines[30:] == ["and 70 more"]


@pytest.mark.parametrize(
    ("key", "limit"), [("plant.options.elements", "1000"), ("controllers.mpc.horizon", "200")]
)
def test_a_huge_grid_or_horizon_is_refused(key, limit):
    ((found, message),) = refusal({key: 10**9}, "yeast-mpc").problems
    assert found == key
    assert limit in message.replace(",", " ").split()


def test_one_fault_neither_hides_nor_invents_another():
    overrides = {
        "setpoints.S": float("nan"),
        "plant.initial": {"x": 1, "s": 2},
        "interlocks": [{"inputs": {"d": 0}}],
        "profiles": [{}],
        "events": [{"at": "soon", "setpoints": {"s": 1, "x": 2}}, {"at": 1, "swap": 3}],
    }
    with pytest.raises(ScenarioError) as refusal:
        load_blueprint("chemostat-pi", overrides)
    assert sorted(key for key, _ in refusal.value.problems) == [
        "events[0].at",
        "events[0].setpoints.s",
        "events[0].setpoints.x",
        "events[1].swap",
        "interlocks[0].inputs.d",
        "interlocks[0].when",
        "plant.initial.s",
        "plant.initial.x",
        "profiles[0].file",
        "setpoints.S",
    ]


def test_a_models_option_among_the_parameters_is_pointed_to_its_table():
    with pytest.raises(ScenarioError, match=r"put it in plant\.options"):
        load_blueprint("yeast-mpc", {"plant.parameters.m_max": 13})


def test_an_interlock_that_a_named_limit_could_defeat_needs_a_range():
    overrides = {
        "inputs.Db": {"initial": 1.3, "min": "D", "max": 3.75, "safe": "hold"},
        "interlocks": [{"when": "X > 9000", "inputs": {"Db": 0}}],
    }
    with pytest.raises(ScenarioError, match=r"widen inputs\.Db\.range"):
        load_blueprint("perfusion-gpc", overrides)
    spec = load_blueprint("perfusion-gpc", overrides | {"inputs.Db.range": [0, 3.75]}).spec
    assert (spec.inputs["Db"].limits.min_input, spec.inputs["Db"].range.min_input) == ("D", None)
