"""The guard's turn. It watches X, and its recovery is D = 0.1."""

import json
import math
from dataclasses import replace

import pytest

from runtime.amending import PARTS
from runtime.limits import Intervention
from runtime.spec import ControllerSpec, GuardLimit, GuardSpec, InterlockSpec
from runtime.supervisor.stages import Stage
from tests.runtime.supervisor.estimating import ESTIMATOR, Estimating
from tests.runtime.supervisor.rig import LOCKSTEP, Rig, channel, law

GUARD = GuardSpec({"X": GuardLimit(max=5.0)}, 4.0, {"D": 0.1})
UNLATCHED = replace(GUARD, latch=False)
PASSES, BREACH = "passes", "X would pass 5"
TAKEN, FREE = (0.1, "guard"), (0.6, "a")
HOLDS = "; the guard holds D = 0.1 until "


class Guarded(Estimating):
    def __init__(self, **changes):
        services = ESTIMATOR["services"] | {"guard": ControllerSpec(())}
        super().__init__(**{"services": services, "guard": GUARD} | changes)

    def decide(self, a=0.6, state=True, **reading):
        found = {"inputs": sent[-1]["inputs"]} if (sent := self.messages("command")) else {}
        self.measure(**found | reading)
        self.estimate(**{"state": {"z": [1.0]}} if state else {"values": {}})
        self.finish(a=a, b=0.3)

    def finish(self, **answers):
        for name, value in answers.items():
            self.propose(f"{name}#1", value)

    def judge(self, verdict, **more):
        peer = self.core.roster.members["guard"].peer
        self.propose(peer, {}, diagnostics={"verdict": verdict} | more)

    def checked(self, verdict=PASSES, **more):
        """A whole tick. With None for a verdict, the guard is silent."""
        self.decide(**more)
        if verdict:
            self.judge(verdict)
        while self.phase == Stage.CHECKING:
            self.jump(self.core.wake)
        return self.rows[-1].applied["D"], self.rows[-1].owners["D"]

    @property
    def check(self):
        return self.messages("sample", "guard#1")[-1]["check"]

    @property
    def command(self):
        return self.messages("command")[-1]

    def amend(self, **changes):
        return self.ask("amend", set={"guard": changes}, changes={"guard": changes})()


def with_pump(**pump):
    """H is a second input, which the guard does not take."""
    return {"channels": {"D": channel(), "H": channel(**{"initial": 0.0} | pump)}}


def test_no_command_is_sent_before_its_verdict():
    rig = Guarded()
    rig.decide()
    assert (rig.phase, rig.messages("command")) == (Stage.CHECKING, [])
    assert rig.status["guard"]["reason"] == ""
    assert rig.check == {
        "course": [[0, {"D": 0.6}], [1.0, {"D": 0.1}]],
        "until": 5.0,
        "limits": {"X": {"min": -math.inf, "max": 5.0}},
    }
    rig.judge(PASSES)
    assert (rig.command["inputs"], rig.rows[-1].owners["D"], rig.alarms) == ({"D": 0.6}, "a", [])
    assert rig.sample["check"] == rig.check
    assert "check" not in rig.messages("sample", "a#1")[-1]
    assert rig.status["guard"] == {
        "holding": [],
        "latched": False,
        "reason": "",
        "limits": {"X": {"max": 5.0}},
        "horizon": 4.0,
        "recovery": {"D": 0.1},
    }


def test_a_breach_brings_the_recovery_until_a_swap():
    rig = Guarded()
    assert rig.checked(BREACH) == TAKEN
    assert rig.rows[-1].interventions == [Intervention("D", "guard", 0.6, 0.1)]
    assert rig.alarms == [BREACH + HOLDS + "a swap"]
    assert [rig.checked(), rig.checked(None), rig.checked()] == [TAKEN] * 3
    assert rig.check["course"] == [[0, {"D": 0.1}]]
    assert (rig.sample["in_charge"], rig.status["inputs"]["D"]["owner"]) == ({}, "guard")
    assert "skipped" not in rig.messages("sample", "guard#1")[-1]
    assert len(rig.told("alarm")) == 1
    rig.ask("swap", controller="b")
    assert rig.checked() == (0.3, "b")
    assert (rig.sample["in_charge"], rig.alarms) == ({"D": "b#1"}, [])


def test_a_controller_that_is_swapped_in_is_checked_and_a_swap_that_fails_releases_nothing():
    rig = Guarded()
    rig.checked(BREACH)
    rig.ask("swap", controller="b")
    assert rig.checked("worse") == TAKEN
    assert rig.alarms == ["worse" + HOLDS + "a swap"]
    rig.ask("swap", controller="a")
    assert rig.checked(a="nonsense") == TAKEN


def test_with_no_latch_it_hands_back_to_a_controller_that_has_tracked_it():
    rig = Guarded(guard=UNLATCHED)
    assert [rig.checked(BREACH), rig.checked("another figure")] == [TAKEN] * 2
    assert rig.alarms == [BREACH + HOLDS + "a command passes"]
    assert (rig.checked(), rig.sample["in_charge"], rig.alarms) == (FREE, {}, [])
    assert (rig.checked(), rig.sample["in_charge"]) == (FREE, {"D": "a#1"})


@pytest.mark.parametrize(
    ("miss", "why"),
    [
        ({"verdict": None}, "no command can be checked, as the guard missed its deadline"),
        ({"verdict": None, "state": False}, "no command can be checked without a valid estimate"),
    ],
)
def test_an_unchecked_command_is_never_sent_and_misses_in_a_row_latch(miss, why):
    rig = Guarded(ride_out=9, hang_timeout=99)
    for _ in range(2):
        assert [rig.checked(**miss), rig.checked(**miss)] == [TAKEN] * 2
        assert rig.alarms == [why + HOLDS + "a command passes"]
        assert (rig.checked(), rig.sample["in_charge"]) == (FREE, {"D": "a#1"})
    assert [*(rig.checked(**miss) for _ in range(3)), rig.checked()] == [TAKEN] * 4
    assert rig.alarms == [why + HOLDS + "a swap"]


def test_misses_do_not_latch_a_guard_with_no_latch():
    rig = Guarded(guard=UNLATCHED)
    assert [*(rig.checked(None) for _ in range(4)), rig.checked()] == [*[TAKEN] * 4, FREE]


def test_a_breach_after_a_miss_is_the_reason_given():
    rig = Guarded()
    rig.checked(None)
    rig.checked(BREACH)
    assert rig.status["guard"]["reason"] == BREACH


def test_a_miss_after_a_breach_is_the_reason_given():
    rig = Guarded(guard=UNLATCHED)
    rig.checked(BREACH)
    rig.checked(None)
    assert rig.status["guard"]["reason"].startswith("no command can be checked")


def test_a_swap_starts_the_count_of_misses_afresh():
    rig = Guarded(ride_out=9, hang_timeout=99)
    rig.checked(None)
    rig.ask("swap", controller="b")
    assert [rig.checked(None), rig.checked(None), rig.checked()] == [TAKEN, TAKEN, (0.3, "b")]


def test_a_warning_of_a_miss_gives_way_to_one_of_a_breach():
    rig = Guarded()
    rig.checked()
    rig.ask("manual", values={"D": 0.9})
    rig.checked(None)
    rig.checked(BREACH)
    assert rig.alarms == [BREACH + "; the manual value of D stands"]


def test_an_answer_with_no_verdict_does_not_pass():
    rig = Guarded()
    assert rig.checked(1) == TAKEN
    assert rig.status["guard"]["reason"] == "its verdict makes no sense"


def test_a_breach_under_the_recovery_is_told_once():
    rig = Guarded()
    for verdict in (BREACH, "X would pass 6", "X would pass 7"):
        rig.checked(verdict)
    assert rig.told("alarm")[1:] == ["X would pass 6; that is with the recovery in force"]
    rig.checked()
    assert len(rig.alarms) == 1


def test_with_no_latch_the_recovery_is_predicted_too_while_it_applies():
    rig = Guarded(guard=UNLATCHED)
    rig.checked(BREACH)
    assert "otherwise" not in rig.check
    rig.decide()
    rig.judge(BREACH, otherwise="X would pass 6")
    assert rig.check["course"] == [[0, {"D": 0.6}], [1.0, {"D": 0.1}]]
    assert rig.check["otherwise"] == [[0, {"D": 0.1}]]
    assert rig.alarms[1:] == ["X would pass 6; that is with the recovery in force"]
    assert (rig.checked(BREACH), len(rig.alarms)) == (TAKEN, 1)
    assert (rig.checked(), rig.alarms) == (FREE, [])


def test_a_swap_names_the_guard_as_the_owner_before():
    rig = Guarded()
    rig.checked(BREACH)
    failed = rig.ask("swap", controller="b")
    rig.measure()
    rig.estimate(state={"z": [1.0]})
    rig.finish(a=0.6, b="nonsense")
    rig.judge(PASSES)
    assert failed()["message"].endswith("; guard stays in charge")
    assert "otherwise" not in rig.check
    back = rig.ask("swap", controller="a")
    rig.checked()
    assert back()["message"] == "a takes over D from guard"


def test_a_manual_value_gets_its_warning_and_stands():
    rig = Guarded()
    rig.checked()
    rig.ask("manual", values={"D": 0.9})
    assert rig.checked(BREACH) == (0.9, "manual")
    assert rig.check["course"] == [[0, {"D": 0.9}]]
    assert rig.alarms == [BREACH + "; the manual value of D stands"]
    assert (rig.status["guard"]["latched"], "plan" in rig.command) == (False, False)
    assert (rig.checked(), rig.alarms) == ((0.9, "manual"), [])


def test_a_manual_value_takes_an_input_from_the_guard():
    rig = Guarded(duration=1.0)
    rig.checked(BREACH)
    rig.ask("manual", values={"D": 0.2})
    assert (rig.checked(), rig.alarms, rig.close()["exit_code"]) == ((0.2, "manual"), [], 0)


def test_an_interlock_outranks_it():
    rig = Guarded(interlocks=(InterlockSpec("high", "S > 2", {"D": 0.8}),))
    rig.checked(BREACH)
    rig.values = {"S": 3.0}
    assert rig.checked(BREACH) == (0.8, "interlock")
    assert rig.messages("override")[-1]["forced"] == ["D"]  # so the plant drops it from its plan
    assert rig.check["course"] == [[0, {"D": 0.8}]]
    assert rig.alarms[-1] == BREACH + "; an interlock holds D"
    rig.values = {"S": 1.0}
    assert rig.checked() == TAKEN


def test_a_run_that_only_watches_only_warns():
    rig = Guarded(armed=False, simulator=False)
    assert rig.checked(BREACH, inputs={"D": 0.4}) == (0.4, "external")
    assert (rig.alarms, rig.messages("command")) == ([BREACH + "; D is not ours to drive"], [])


def test_the_recovery_is_bound_by_the_range_and_not_by_min_or_max_rate():
    rig = Guarded(channels={"D": channel(low=0.2, span=(0.0, 1.0), max_rate=0.05)})
    assert rig.checked(BREACH) == TAKEN
    assert rig.check["course"] == [[0, {"D": 0.55}], [1.0, {"D": 0.1}]]


def test_a_controller_may_be_called_guard_in_a_run_with_none():
    rig = Rig(
        controllers={"guard": law()}, active=("guard",), channels={"D": channel(max_rate=0.1)}
    )
    assert (rig.run(1, guard=1.0), "guard" in rig.status) == ([(0.6, "guard")], False)


def test_the_recovery_stops_at_a_cap_and_so_does_its_prediction():
    capped = {"D": replace(channel(), max_total=1.375)}
    rig = Guarded(channels=capped, guard=GuardSpec(GUARD.limits, 9.0, {"D": 0.25}))
    rig.checked(a=0.5)
    steps = [(1, {"D": 0.25}), (4, {"D": 0.125}), (5, {"D": 0.0})]
    assert rig.check["course"][1:] == [list(step) for step in steps]
    assert rig.command["plan"] == steps
    assert [rig.checked(BREACH)[0] for _ in range(5)] == [0.25, 0.25, 0.25, 0.125, 0.0]


def test_if_no_command_follows_one_that_passed_the_plant_goes_to_the_recovery():
    rig = Guarded(**with_pump(initial=0.4, max_input="D"))
    rig.checked()
    assert rig.command["plan"] == [(1, {"D": 0.1, "H": 0.1})]
    rig.checked(BREACH)
    assert (rig.command["inputs"], "plan" in rig.command) == ({"D": 0.1, "H": 0.1}, False)


@pytest.mark.parametrize("manual", [False, True])
def test_a_dose_is_predicted_and_suspended(manual):
    rig = Guarded(guard=UNLATCHED)
    rig.checked(a=0.5)
    if manual:
        rig.ask("manual", values={"D": 0.5})
    rig.ask("dose", values={"D": 0.75})
    assert rig.checked(BREACH, a=0.5) == ((0.5, "manual") if manual else TAKEN)
    assert rig.check["course"] == [[0, {"D": 1.0}], [1.0, {"D": 0.5 if manual else 0.1}]]
    assert rig.status["doses"][0]["why"] == "the guard holds it back"
    assert [rig.checked(a=0.5)[0] for _ in range(3)] == [1.0, 0.75, 0.5]


def test_a_dose_on_another_input_is_predicted_to_its_end_and_goes_on():
    rig = Guarded(**with_pump())
    rig.checked()
    rig.ask("dose", values={"H": 3.5})
    rig.checked()
    course = [(time, rates["H"]) for time, rates in rig.check["course"]]
    assert course == [(0, 1.0), (1.0, 1.0), (3.0, 0.5), (4.0, 0.0)]
    assert rig.command["plan"] == [(1, {"H": 0.0, "D": 0.1})]
    rig.checked(BREACH)
    assert rig.command["inputs"] == {"D": 0.1, "H": 1.0}


def test_a_dose_that_is_cancelled_during_the_check_is_not_given():
    rig = Guarded(**with_pump())
    rig.checked()
    rig.ask("dose", values={"D": 0.2, "H": 0.5})
    rig.decide()
    assert rig.ask("cancel_dose", input="H")()["ok"]
    rig.judge(PASSES)
    assert rig.command["inputs"] == {"D": 0.8, "H": 0.0}


def test_a_command_that_reaches_a_device_late_is_predicted_for_longer():
    rig = Guarded(simulator=False)
    rig.measure(inputs={"D": 0.5})
    rig.estimate(state={"z": [1.0]})
    rig.wait(0.25)
    rig.finish(a=0.6, b=0.3)
    assert (rig.check["course"][1][0], rig.check["until"]) == (1.25, 5.25)


def test_a_stall_during_the_check_sends_nothing():
    rig = Guarded()
    rig.checked(BREACH)
    rig.decide()
    rig.jump(3.5)
    assert (len(rig.messages("command")), rig.rows[-1].owners["D"]) == (1, "guard")
    assert rig.status["controllers"]["guard"]["missed"] == 0
    assert rig.told("overrun") == ["tick 1 overrun; inputs held"]


def test_a_shadow_keeps_its_own_deadline():
    rig = Guarded()
    rig.measure()
    rig.estimate(state={"z": [1.0]})
    rig.wait(0.5)
    rig.finish(a=0.6)
    assert rig.core.wake == 1.0
    rig.judge(PASSES)
    assert (rig.phase, rig.core.wake) == (Stage.SETTLING, 0.8)


def test_lockstep_waits_for_a_guard_that_restarts():
    rig = Guarded(**LOCKSTEP)
    rig.decide()
    rig.crash("guard#1")
    assert (rig.rows[-1].owners["D"], rig.phase, "plan" in rig.command) == (
        "guard",
        Stage.WAITING,
        False,
    )
    rig.wait(0.6)
    rig.join("guard#2")
    assert (rig.checked(), rig.rows[-1].tick, "plan" in rig.command) == (FREE, 1, False)


def test_a_run_that_ends_under_the_guard_exits_1():
    rig = Guarded(duration=1.0)
    rig.checked()
    rig.checked(BREACH)
    status = rig.close()
    assert (status["exit_code"], status["reason"]) == (1, "reached its end, with D under the guard")


def test_the_latch_outlasts_a_crash():
    rig = Guarded()
    rig.checked(BREACH)
    again = Guarded(checkpoint=json.loads(json.dumps(rig.core.checkpoint())), first_tick=5)
    assert (again.checked(), again.alarms) == (TAKEN, [BREACH + HOLDS + "a swap"])


def test_a_crash_does_not_latch_it():
    rig = Guarded()
    rig.checked()
    again = Guarded(checkpoint=json.loads(json.dumps(rig.core.checkpoint())), first_tick=5)
    assert again.checked() == FREE


def test_an_input_goes_on_from_before_an_interruption_that_ends_with_a_miss():
    rig = Guarded()
    rig.checked()
    again = Guarded(checkpoint=json.loads(json.dumps(rig.core.checkpoint())), first_tick=5)
    assert again.checked(None, inputs={"D": 0.0}) == TAKEN
    again.checked(inputs={"D": 0.1})
    assert again.sample["applied"]["D"] == 0.6


def test_an_amendment_counts_from_the_next_check():
    rig = Guarded()
    rig.checked(BREACH)
    limits = {"X": None, "S": {"min": 0.5}}
    assert rig.amend(limits=limits, horizon=2.0, recovery={"D": 0.0}, latch=False)["ok"]
    assert rig.checked() == FREE
    assert rig.check == {
        "course": [[0, {"D": 0.6}], [1.0, {"D": 0.0}]],
        "otherwise": [[0, {"D": 0.0}]],
        "until": 3.0,
        "limits": {"S": {"min": 0.5, "max": math.inf}},
    }


@pytest.mark.parametrize(
    ("changes", "why"),
    [
        ({"limits": {"Y": {"max": 1}}}, "does not fit"),
        ({"recovery": {"F": 0}}, "does not fit"),
        ({"horizon": 0}, "does not fit"),
        ({"limits": {"X": None}}, "no limits, or no recovery"),
        ({"recovery": {"D": None}}, "no limits, or no recovery"),
        ({"limits": {"X": {"max": None}}}, "no min and no max, or no room"),
        ({"limits": {"X": {"min": 5}}}, "no min and no max, or no room"),
        ({"recovery": {"D": 2}}, "would take D outside 0 to 1"),
    ],
)
def test_an_amendment_must_leave_a_guard_that_works(changes, why):
    rig = Guarded()
    rig.checked()
    assert why in rig.amend(**changes)["message"]


def test_a_guard_cannot_be_amended_into_a_run():
    rig, guard = Estimating(), {"limits": {"X": {"max": 5}}, "horizon": 1, "recovery": {"D": 0}}
    assert "does not fit" in rig.refusal("amend", set={"guard": guard}, changes={"guard": guard})


def test_one_amendment_can_name_every_part():
    rig, changes = Guarded(), {part: {} for part in PARTS} | {"duration": 9.0}
    assert rig.ask("amend", set={"run": {"duration": 9.0}}, changes=changes)()["ok"]


@pytest.mark.parametrize("period", [0.25, 4.0])
@pytest.mark.parametrize(("ticks_of_dose", "cap"), [(2.5, None), (0.3, None), (2.5, 2.3), (0, 1.3)])
@pytest.mark.parametrize("step", [math.inf, 0.3])
def test_the_course_of_another_input_is_what_it_then_does(period, ticks_of_dose, cap, step):
    pump = channel(initial=0.2, max_rate=step / period)
    pump = replace(pump, max_total=cap * period) if cap else pump
    guard = replace(GUARD, horizon=12 * period)
    rig = Guarded(period=period, guard=guard, channels={"D": channel(), "H": pump})
    rig.checked()
    if ticks_of_dose:
        rig.ask("dose", values={"H": ticks_of_dose * period})
    rig.checked()
    check = rig.check
    for _ in range(12):
        rig.checked()
    course, rows = check["course"], rig.rows[1:]
    foreseen = [[u["H"] for time, u in course if time <= k * period][-1] for k in range(len(rows))]
    assert check["until"] == 13 * period
    assert [row.applied["H"] for row in rows] == pytest.approx(foreseen)
    assert len(set(foreseen)) > 1


def test_an_amendment_does_not_latch_a_guard_that_has_found_nothing():
    rig = Guarded()
    rig.checked()
    rig.amend(horizon=5.0)
    assert (rig.checked(), rig.status["guard"]["latched"]) == (FREE, False)
