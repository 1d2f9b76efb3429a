import pytest

import fermloop


def applied(**table):
    overrides = {"run.period": 0.3, "run.duration": 1.5, "events": [], "controllers.pi": table}
    return fermloop.run("chemostat-pi", overrides=overrides)["D"].tolist()


def test_a_schedule_steps_or_ramps_and_leaves_the_input_alone_until_it_begins():
    table = {"type": "schedule", "times": ["18 min", 0.9], "values": {"D": [0.2, 0.4]}}
    assert applied(**table) == [0.1, 0.2, 0.2, 0.4, 0.4, 0.4]
    assert applied(**table, interpolate=True) == pytest.approx([0.1, 0.2, 0.3, 0.4, 0.4, 0.4])
    assert applied(type="constant", values={"D": 0.3}) == [0.3] * 6


@pytest.mark.parametrize(
    ("times", "values", "message"),
    [
        ([1, 1], {"D": [0.1, 0.2]}, "later than the one before"),
        ([0, 1], {"D": [0.1]}, "1 values for 2 times"),
        ([0], {"d": [0.1]}, "did you mean 'D'"),
    ],
)
def test_a_bad_schedule_is_refused(times, values, message):
    with pytest.raises(fermloop.ScenarioError, match=message):
        applied(type="schedule", times=times, values=values)
