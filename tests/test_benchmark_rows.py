import numpy as np
import pytest

from benchmarks import release
from benchmarks.row import race, within
from benchmarks.runner import run_all


def times(*each):
    return iter(each).__next__


def test_the_strongest_peer_leads_even_if_it_beats_us():
    peers = {"slow": times(30, 40, 200), "quick": times(0.5, 0.5, 1)}
    first, second = race("a step", times(1, 2, 4), peers, {"slow": 35}, rounds=3)
    assert str(first) == "| a step | 2 s | quick: 500 ms | 4.0× **slower** (2.0–4.0) |  |  |"
    assert (
        str(second) == "| … the same | 2 s | slow: 40 s | 30× faster (20–50) | 35× | **missed** |"
    )


def test_a_single_round_has_no_range():
    assert within("a run", [1], "a peer", [4], 0.3).result == "0.25× its time"


def test_a_ratio_near_its_target_has_the_digits_to_tell():
    row = within(
        "memory", np.array([112, 108]), "before", [100, 100], 1.1, "{:.0f} MB".format, "as much"
    )
    assert (row.ours, row.result) == ("110 MB", "1.10× as much (1.08–1.12)")


def test_each_side_goes_first_in_every_other_round():
    order = []

    def measure(side):
        order.append(side)
        return len(order), side

    turns, sides = release.by_turns(measure, "ab", 3)
    assert turns == ((1, 4, 5), (2, 3, 6))
    assert sides == (("a",) * 3, ("b",) * 3)


def test_an_absent_release_is_told_in_its_row(monkeypatch, tmp_path):
    monkeypatch.setattr(release, "RELEASE", "0000000")
    (row,) = release.release()
    assert row.beside == "0000000: not run, as it needs a git clone whose history has 0000000"
    monkeypatch.setenv("PATH", str(tmp_path))
    (row,) = release.release()
    assert (row.beside, row.met) == ("0000000: not run, as git is not installed", None)


def test_a_tree_that_children_would_not_import_is_refused(tmp_path):
    with pytest.raises(RuntimeError, match="a child imports"):
        release.side_of(tmp_path)


@pytest.mark.long
def test_rows_that_fail_are_reported_and_the_rest_still_run(monkeypatch, tmp_path, capfd):
    (tmp_path / "sets.py").write_text(
        "import os\n"
        "def raises(): yield 'before'; raise ValueError('no peer')\n"
        "def dies(): yield 'so far'; os._exit(3)\n"
        "def sound(): yield 'one'; yield 'two'\n"
    )
    monkeypatch.chdir(tmp_path)
    assert run_all(["sets:raises"], ["sets:dies", "sets:sound"]) == ["raises", "dies"]
    out, err = capfd.readouterr()
    assert out.startswith("before\n| `raises` |  |  | **failed**")
    assert "so far\n| `dies` |" in out
    assert "one\ntwo\n" in out
    assert "ValueError: no peer" in err
    assert err.count(" min") == 3
