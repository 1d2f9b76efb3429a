"""What each owner asks for, and the failure ladder: hold, then fallback, then safe."""

from __future__ import annotations

from collections.abc import Mapping

from runtime.limits import EXTERNAL, HOLD, MANUAL, Request, safe_request
from runtime.spec import RunSpec
from runtime.supervisor.alarms import Alarms
from runtime.supervisor.member import Member
from runtime.supervisor.outbox import Outbox
from runtime.supervisor.ownership import Assignment, Ownership

RECENT_TICKS = 20
MANY_MISSES, FEW_MISSES = 5, 1  # among them, to raise an alarm and to clear it


class Ladder:
    def __init__(
        self,
        spec: RunSpec,
        ownership: Ownership,
        members: Mapping[str, Member],
        alarms: Alarms,
        out: Outbox,
    ) -> None:
        self._spec, self._ownership, self._members = spec, ownership, members
        self._alarms, self._out = alarms, out

    def proposal(self, assignment: Assignment) -> Mapping[str, float] | None:
        name = assignment.in_charge
        return None if name is None else self._members[name].usable_proposal

    def hand_to(self, assignment: Assignment, name: str) -> None:
        assignment.controller, assignment.misses, assignment.process_died = name, 0, False
        self._members[name].hurry()
        assignment.blends = dict.fromkeys(assignment.channels)

    def requests(self, applied: Mapping[str, float], time: float) -> dict[str, Request]:
        """Go one tick further: what is asked of each channel, and by whom."""
        ownership = self._ownership
        requests = {name: Request(value, MANUAL) for name, value in ownership.manual.items()}
        for name in ownership.external:
            requests[name] = Request(applied[name], EXTERNAL)
        for assignment in ownership.assignments:
            proposal, controller = self._step(assignment), assignment.controller
            for name in assignment.channels:
                if controller is None:
                    requests[name] = safe_request(self._spec.channels[name], applied[name])
                elif proposal is None:
                    requests[name] = Request(applied[name], HOLD)
                elif name not in assignment.blends:
                    requests[name] = Request(proposal[name], controller)
                else:
                    span = self._members[controller].spec.blend
                    value = _blended(assignment, name, proposal[name], applied[name], time, span)
                    requests[name] = Request(value, controller)
        self._raise_alarms()
        return requests

    def _step(self, assignment: Assignment) -> Mapping[str, float] | None:
        proposal, name = self.proposal(assignment), assignment.controller
        # One that lacks a measurement, or is not in charge, has not failed to answer.
        missed = proposal is None and name is not None and not self._members[name].lacking
        recent = assignment.recent_misses << 1 | missed
        assignment.recent_misses = recent % 2**RECENT_TICKS
        if proposal is None:
            return self._step_down(assignment)
        if assignment.misses:
            assignment.misses = 0
            self._out.event("recovered", f"{name} answers again", controller=name)
        return proposal

    def _step_down(self, assignment: Assignment) -> Mapping[str, float] | None:
        old, channels, event = (
            assignment.controller,
            ", ".join(assignment.channels),
            self._out.event,
        )
        why = old and f"{old} {self._members[old].trouble}"
        data = {"controller": old, "inputs": list(assignment.channels)}
        for name in self._spec.fallback:
            self._members[name].hurry()
        if old is not None:
            assignment.misses += 1
            if assignment.misses <= self._spec.max_misses:
                if assignment.misses == 1:
                    event("hold", f"holding {channels}: {why}", "warning", **data)
                return None
        for name in self._spec.fallback:
            proposal = self._members[name].usable_proposal
            if proposal is not None and proposal.keys() >= set(assignment.channels):
                news = f"{name} takes over {channels} from {old or 'the safe values'}"
                is_back = name == assignment.chosen
                event("fallback", news, "info" if is_back else "alarm", fallback=name, **data)
                if name != (old or assignment.chosen):
                    assignment.recent_misses = 0
                self.hand_to(assignment, name)
                return proposal
        if old is not None:
            event("safe", f"{channels} made safe, with no fallback: {why}", "alarm", **data)
            assignment.controller = None
        return None

    def _raise_alarms(self) -> None:
        """One stands for as long as anything is not in the hands that the user chose."""
        lost, unreliable = [], []
        for each in self._ownership.assignments:
            misses = each.recent_misses.bit_count()
            each.unreliable = misses > FEW_MISSES if each.unreliable else misses >= MANY_MISSES
            if each.controller is None:
                lost.append(f"{', '.join(each.channels)} safe for want of a controller")
            elif each.controller != each.chosen:
                lost.append(f"{', '.join(each.channels)} on the fallback {each.controller}")
            if each.controller and each.unreliable:
                unreliable.append(
                    f"{each.controller} often fails to answer, so its inputs are held"
                )
        self._alarms.set("ladder", "; ".join(lost) or None, kind=None)  # each step has its event
        self._alarms.set("ladder.misses", "; ".join(unreliable) or None)


def _blended(
    assignment: Assignment, name: str, value: float, applied: float, time: float, span: float
) -> float:
    """After a handover, start from the value in force and ramp to the controller's."""
    blends = assignment.blends
    start, origin = blends[name] = blends[name] or (time, applied)
    share = min((time - start) / span, 1.0) if span else 1.0
    return (1 - share) * origin + share * value
