import json
import math

import pytest

from fermloop.verify import chemostat
from fermloop.verify.check import Check, Figure
from tests.fermloop.cli.in_place import command


@pytest.fixture
def verify(monkeypatch, capsys):
    return command(monkeypatch, capsys, "verify")


def test_it_reruns_one_paper(verify):
    code, out, err = verify("chemostat")
    assert code == 0
    assert "chemostat-step gain 24.916 ± 0.005 paper 24.9156 met" in " ".join(out.split())
    assert "13 of 13 figures met" in out
    assert "4/4 chemostat-pi" in err


def test_a_miss_or_a_crash_exits_1_and_the_rest_still_run(verify, monkeypatch):
    checks = [
        Check("crashes", lambda: {"a": 1 / 0}, (Figure("a", 1, 0.1),)),
        Check("diverges", lambda: {"a": math.nan}, (Figure("a", 1, 0, bound="at least"),)),
        Check("misses", lambda: {"a": 1.2}, (Figure("a", 1, 0.1, bound="at most"),)),
        Check("meets", lambda: {"a": 1.05}, (Figure("a", 1, 0.1),)),
    ]
    monkeypatch.setattr(chemostat, "CHECKS", checks)
    code, out, err = verify("chemostat")
    assert code == 1
    assert "misses a ≤ 1 + 0.1 reference 1.2 MISSED" in " ".join(out.split())
    assert "1 of 4 figures met" in out
    assert "crashes: ZeroDivisionError" in err

    code, out, _ = verify("chemostat", "--json")
    assert code == 1
    found = [(row["ours"], row["met"]) for row in json.loads(out)]
    assert found == [(None, False), (None, False), (1.2, False), (1.05, True)]


def test_an_unknown_paper_is_refused_before_any_runs(verify):
    assert verify("chemostat", "yest") == (
        2,
        "",
        "error: unknown paper 'yest'; did you mean 'yeast'?\n",
    )
