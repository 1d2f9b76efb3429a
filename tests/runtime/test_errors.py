import logging

import numpy as np
import pytest

from runtime import errors
from runtime.contracts import PlantError, Sample, StepFailed
from runtime.errors import describe


def described(call):
    with pytest.raises(Exception) as caught:  # noqa: PT011
        call()
    return describe(caught.value)


def test_it_points_past_compiled_libraries_to_the_users_line():
    def step():
        np.random.default_rng(0).normal(scale=-1)

    line = step.__code__.co_firstlineno + 1
    assert described(step).endswith(
        f"({__file__}, line {line}: np.random.default_rng(0).normal(scale=-1))"
    )


def test_an_installed_controller_is_user_code_too(monkeypatch):
    def step():
        raise KeyError("S")

    monkeypatch.setattr(errors, "_LIBRARIES", (__file__,))
    assert described(step).endswith(': raise KeyError("S"))')


def test_a_deliberate_failure_is_its_message_with_the_line_of_any_cause():
    def gives_up():
        raise StepFailed("no solution")

    def wraps():
        try:
            return 1 / 0
        except ArithmeticError as error:
            raise PlantError("cannot integrate") from error

    assert described(gives_up) == "no solution"
    assert described(wraps).startswith("cannot integrate (")
    assert described(wraps).endswith("return 1 / 0)")


def test_it_is_one_short_line_whatever_the_error_says():
    class Mute(Exception):
        def __str__(self):
            raise RuntimeError

    assert describe(ValueError("a\n  b")) == "ValueError: a b"
    assert len(describe(ValueError("a" * 10**6))) < 600
    assert describe(Mute()) == "Mute"


def test_an_errors_words_stay_text_in_a_log():
    error = ValueError("\x1b[2J\nERROR forged")
    record = logging.makeLogRecord({"msg": "failed", "exc_info": (ValueError, error, None)})
    lines = errors.LogFormatter().format(record).split("\n")
    assert lines == ["failed", r"    ValueError: \x1b[2J", "    ERROR forged"]


@pytest.mark.parametrize(
    ("slip", "fix"),
    [
        (lambda sample: sample["s"], "KeyError: unknown measurement 's'; did you mean 'S'?"),
        (lambda sample: sample["D"], "write sample.applied['D']"),
        (lambda sample: sample.S, 'write sample["S"]'),
        (lambda sample: sample.D, 'write sample.applied["D"]'),
        (lambda sample: sample.setpoint, "did you mean 'setpoints'?"),
    ],
)
def test_a_slip_with_a_sample_comes_with_its_fix(slip, fix):
    sample = Sample(0, 0.0, 0.1, {"S": 1.0}, {}, {}, {}, {}, {"D": 0.1}, frozenset())
    assert fix in described(lambda: slip(sample))
