"""The soak's checks pass what is right, and each of them can fail."""

from contextlib import closing

import psutil
import pytest

from benchmarks.soak import audit, host
from benchmarks.soak.audit import DOSE, Diary, Kill, Pumped, Verdict
from benchmarks.soak.trial import Usage, rows
from benchmarks.soak.vessel import Vessel
from runtime.recording.reader import Recording
from runtime.records import Event, TickRecord
from tests.processes import alive, until

USAGE = {"memory": {1: [50, 60, 60, 61]}, "opening": [(1.0, 2.9)]}


def missed(verdict, **usage):
    found = rows("", verdict, Usage(**USAGE | usage))
    return [row.work.split()[1] for row in found if row.met is False]


def pumped(*spans):
    """Ticks off, on, off and so on, at 0.1 s each."""
    on = [index % 2 for index, span in enumerate(spans) for _ in range(span)]
    return [Pumped(tick / 10, each * DOSE / 60) for tick, each in enumerate(on)]


@pytest.mark.parametrize(
    ("spans", "settled", "killed", "right"),
    [
        ((20, 60, 9), None, None, True),
        ((20, 30, 99, 31, 9), 30, "supervisor", True),
        ((20, 80, 9), 80, "all", True),
        ((20, 80, 9), 80, "supervisor", False),
        ((20, 80, 9), None, "all", False),
        ((20, 80, 9, 30, 9), 80, "all", False),
        ((20, 60, 99, 60, 9), 120, "all", False),
        ((20, 57, 9), None, None, False),
        ((20, *[4, 1] * 12), None, None, False),
        ((0, 5, 15, 60, 9), None, None, False),
        ((99,), None, None, False),
    ],
)
def test_a_dose_is_judged_by_what_the_plant_got(spans, settled, killed, right):
    diary, verdict = Diary([Kill(killed, 7.0)] if killed else []), Verdict()
    if settled:
        diary.settled["F", 1.0] = settled * DOSE / 60
    audit.judge_doses(verdict, "F", [1.0], pumped(*spans), diary)
    assert missed(verdict) == ([] if right else ["doses"])


def test_ticks_lost_in_an_outage_are_counted_apart():
    good, held, overrun = ({"tick": 0}, "pi"), ({"tick": 0}, "hold"), (None, "hold")
    kinds = [good, held, overrun, good, held, held, good, held]
    ticks = [TickRecord(k, k, k, s, {"D": 0.1}, {"D": owner}) for k, (s, owner) in enumerate(kinds)]
    kills, verdict = [Kill("controller", 3.5, 6.0), Kill("estimator", 6.5, 8.0)], Verdict()
    audit.judge_ticks(verdict, ticks, 8, Diary(kills))  # the last has no row
    counts = [verdict.counts[f"ticks {kind}"] for kind in ("missed", "overrun", "in outages")]
    assert (counts, missed(verdict)) == ([3, 1, 2], ["ticks"])
    assert verdict.lost == [1, 2, 7]


@pytest.mark.parametrize(
    ("letters", "misses"),
    [
        ({102: "ALARM at 3 h: S is above 2", 201: "the run failed"}, []),
        ({111: "ALARM at 3 h: S is above 2", 201: "the run failed"}, ["worst"]),
        ({102: "ALARM at 3 h: S is above 2", 211: "the run failed"}, ["worst"]),
        ({90: "ALARM at 1 h: S is above 2", 201: "the run failed"}, ["alarms"]),
        ({102: "cleared: S is above 2", 201: "the run failed"}, ["alarms"]),
        ({102: "ALARM at 3 h: S is above 2", 190: "the run failed"}, ["alarms"]),
    ],
)
def test_each_alarm_and_death_needs_a_prompt_message(letters, misses):
    diary, verdict = Diary([Kill("launcher", 200)], letters=list(letters.items())), Verdict()
    event = Event(0, 3.0, "alarm", "alarm", "S is above 2", {"alarm": "S"}, utc=100)
    audit.judge_alarms(verdict, [event], diary)
    audit.judge_deaths(verdict, diary)
    assert missed(verdict) == misses


@pytest.mark.parametrize(("times", "misses"), [(0, ["assays"]), (1, []), (2, ["assays"])])
def test_an_assay_counts_once(times, misses):
    row, verdict = TickRecord(0, 0, 0, {"assays": [["X", 4.5, 0]]}, {}, {}), Verdict()
    audit.judge_assays(verdict, [row] * times, Diary(assays=[4.5]))
    assert missed(verdict) == misses


def test_a_leak_or_a_slow_dashboard_is_a_miss():
    assert missed(Verdict(), memory={1: [900] * 4, 2: [50, 55, 60, 65]}) == ["memory"]
    assert missed(Verdict(), opening=[(1.0, 1.0), (1.0, 3.1)]) == ["slowest"]


@pytest.mark.long
def test_a_real_run_that_is_wronged_fails_each_check_and_leaves_no_process(tmp_path):
    with closing(Vessel(tmp_path / "vessel", days=14, speed=600, seed=0)) as vessel:
        vessel.webhook.code = 500
        vessel.serve()
        vessel.arm()
        diary, status = vessel.diary, vessel.operator.status
        vessel.assay()
        diary.assays.append(1.234)  # never entered
        assert vessel.order("dose", f"ordered={DOSE / 6}")  # not in the diary
        vessel.wait(lambda: not status()["doses"], "the dose")
        psutil.Process(status()["processes"]["pi"]).kill()  # nor is this
        vessel.wait(lambda: status()["controllers"]["pi"]["restarts"], "a restart")
        assert not vessel.order("assay", "nothing=1")
        assert vessel.command("stop", vessel.run).wait() == 0
        family, verdict = vessel.family(vessel.server), Verdict()
        with Recording.open(vessel.run) as run, Recording.open(vessel.plant) as plant:
            audit.audit(verdict, run, plant, diary)
            unrecorded = run.spec.last_tick - run.last_tick()
    assert missed(verdict) == ["0", "ticks", "doses", "alarms", "assays"]
    assert verdict.counts["ticks missed"] > unrecorded
    assert (verdict.counts["assays"], verdict.counts["assays lost"]) == (2, 1)
    assert any("ordered gave" in fault for fault in verdict.faults)
    assert any("pi was killed" in fault for fault in verdict.faults)
    assert len(family) > 1
    vessel.wait(lambda: not any(alive(each.pid) for each in family), "the served plant to end")


def test_a_lost_tick_is_put_down_to_the_host_only_near_a_theft(monkeypatch):
    taken = iter([0.0, 0.0, 100.0])
    monkeypatch.setattr(host, "stolen", lambda: next(taken, 100.0))
    monkeypatch.setattr(host, "LOOK_SECONDS", 0.01)
    with host.thefts() as times:
        (theft,) = until(lambda: times)
    assert host.count_near([theft - 2, theft - 0.5, theft, theft + 2], times) == 2
