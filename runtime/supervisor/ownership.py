"""Who owns each input and setpoint, and the failure ladder: hold, then fallback, then safe."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace

from runtime.limits import Request, safe_request
from runtime.spec import EXTERNAL, HOLD, MANUAL, SAFE, RunSpec
from runtime.supervisor.outbox import Outbox
from runtime.supervisor.roster import Roster


@dataclass
class Seat:
    """Channels that go down the ladder together. With no holder, they are at their safe values."""

    holder: str | None
    channels: list[str]
    misses: int = 0
    vacated: bool = False
    """The holder's process died. Its successor is a shadow, however soon it comes."""


@dataclass
class Handover:
    """A swap whose newcomer has yet to answer in charge, and what it would give back."""

    seat: Seat
    seats: list[Seat]
    manual: dict[str, float]
    done: Callable[[str | None], None]


class Ownership:
    """Each channel is in exactly one seat, or in `manual`, or in `external`."""

    def __init__(self, spec: RunSpec, roster: Roster, out: Outbox) -> None:
        self.spec, self.roster, self.out = spec, roster, out
        self.external = set() if spec.armed else set(spec.inputs)
        self.manual = {n: c.initial for n, c in spec.channels.items() if n not in self.external}
        self.seats: list[Seat] = []
        self._handovers: list[Handover] = []
        self._blends: dict[str, tuple[float, float] | None] = {}
        for name in spec.active if spec.armed else ():
            self._seat(name)

    @property
    def active(self) -> list[str]:
        return list(dict.fromkeys(s.holder for s in self.seats if s.holder and not s.vacated))

    @property
    def abandoned(self) -> list[str]:
        """The inputs that are safe for want of a controller."""
        safe = (name for seat in self.seats if seat.holder is None for name in seat.channels)
        return [name for name in safe if name in self.spec.inputs]

    def owners(self) -> dict[str, str]:
        owners = dict.fromkeys(self.manual, MANUAL) | dict.fromkeys(self.external, EXTERNAL)
        for seat in self.seats:
            label = SAFE if seat.holder is None else HOLD if seat.misses else seat.holder
            owners.update(dict.fromkeys(seat.channels, label))
        return owners

    def in_charge(self) -> dict[str, str]:
        """The peer in charge of each channel that has one."""
        return {
            name: self.roster.members[seat.holder].peer
            for seat in self.seats
            if seat.holder and not seat.vacated
            for name in seat.channels
        }

    def start_from(self, applied: Mapping[str, float]) -> None:
        """An input that nobody owns stays as it was found, and returns there after an override."""
        self.manual = {name: applied[name] for name in self.manual}

    def swap(self, name: str, done: Callable[[str | None], None]) -> None:
        """`done` is called with None once it has answered in charge, or with why it did not."""
        before = [replace(seat) for seat in self.seats], dict(self.manual)
        seat = self._seat(name)
        self._take_over(seat, name)
        self._handovers.append(Handover(seat, *before, done))

    def set_manual(self, values: Mapping[str, float]) -> None:
        ours = {name: value for name, value in values.items() if name not in self.external}
        self._release(ours)
        self.manual.update(ours)

    def vacate(self, name: str) -> None:
        for seat in self.seats:
            if seat.holder == name:
                seat.vacated = True

    def renew(self, name: str) -> None:
        """The holder has been reloaded: the new version takes its seats over."""
        for seat in self.seats:
            if seat.holder == name and not seat.vacated:
                self._take_over(seat, name)

    def can_decide(self) -> bool:
        """Whether the answers still to come this tick could change nothing."""
        members = self.roster.members
        if any(members[name].awaited for name in self.active):
            return False
        if all(self._offer(seat) is not None for seat in self.seats):
            return True
        handing_over = self._handovers or self.roster.relieved
        return not (handing_over or any(members[name].awaited for name in self.spec.fallback))

    def decide(self, applied: Mapping[str, float], time: float) -> dict[str, Request]:
        """Go one tick further: what is asked of each channel, and by whom."""
        self.roster.conclude_reloads()
        while self._handovers:
            self._conclude(self._handovers.pop())
        requests = {name: Request(applied[name], EXTERNAL) for name in self.external}
        for name, value in self.manual.items():
            requests[name] = Request(value, MANUAL)
        for seat in self.seats:
            offer = self._offer(seat)
            if offer is None:
                offer = self._descend(seat)
            elif seat.misses:
                seat.misses = 0
                self.out.event("recovered", f"{seat.holder} answers again", controller=seat.holder)
            for name in seat.channels:
                if seat.holder is None:
                    requests[name] = safe_request(self.spec.channels[name], applied[name])
                elif offer is None:
                    requests[name] = Request(applied[name], HOLD)
                else:
                    value = self._blended(name, seat.holder, offer[name], applied[name], time)
                    requests[name] = Request(value, seat.holder)
        return requests

    def _conclude(self, handover: Handover) -> None:
        seat = handover.seat
        channels = set(seat.channels)
        if not channels or self._offer(seat) is not None:
            handover.done(None)
            return
        self._release(channels)
        self.manual |= {n: value for n, value in handover.manual.items() if n in channels}
        for old in handover.seats:
            old.channels = [name for name in old.channels if name in channels]
            if old.channels:
                # Its holder may have been removed in the same tick.
                gone = old.holder not in self.roster.members
                self.seats.append(replace(old, holder=None) if gone else old)
        handover.done(f"{seat.holder} {self.roster.members[str(seat.holder)].trouble}")

    def _offer(self, seat: Seat) -> Mapping[str, float] | None:
        if seat.holder is None or seat.vacated:
            return None
        return self.roster.members[seat.holder].usable_offer

    def _descend(self, seat: Seat) -> Mapping[str, float] | None:
        channels = ", ".join(seat.channels)
        data = {"controller": seat.holder, "inputs": list(seat.channels)}
        for name in self.spec.fallback:
            self.roster.members[name].ask_next = True  # even one that runs on every Nth tick
        if seat.holder is not None:
            seat.misses += 1
            if seat.misses <= self.spec.max_misses:
                if seat.misses == 1:
                    why = f"{seat.holder} {self.roster.members[seat.holder].trouble}"
                    self.out.event("hold", f"holding {channels}: {why}", "warning", **data)
                return None
        for name in self.spec.fallback:
            member = self.roster.members[name]
            offer = member.usable_offer
            fresh = member.answered == self.out.tick
            if offer is not None and fresh and offer.keys() >= set(seat.channels):
                message = f"{name} takes over {channels} from {seat.holder or 'the safe values'}"
                self.out.event("fallback", message, "alarm", fallback=name, **data)
                self._take_over(seat, name)
                return offer
        if seat.holder is not None:
            why = f"{seat.holder} {self.roster.members[seat.holder].trouble}"
            self.out.event(
                "safe", f"{channels} made safe, with no fallback: {why}", "alarm", **data
            )
            seat.holder = None
        return None

    def _seat(self, name: str) -> Seat:
        seat = Seat(name, list(self.roster.members[name].spec.drives))
        self._release(seat.channels)
        self.seats.append(seat)
        return seat

    def _release(self, channels: Iterable[str]) -> None:
        for name in channels:
            self.manual.pop(name, None)
            self._blends.pop(name, None)
            for seat in self.seats:
                seat.channels = [other for other in seat.channels if other != name]
        self.seats = [seat for seat in self.seats if seat.channels]

    def _take_over(self, seat: Seat, name: str) -> None:
        member = self.roster.members[name]
        seat.holder, seat.misses, seat.vacated = name, 0, False
        member.ask_next = True
        self._blends.update(dict.fromkeys(seat.channels))

    def _blended(self, name: str, holder: str, value: float, applied: float, time: float) -> float:
        """After a handover, start from the value in force and ramp to the controller's."""
        if name not in self._blends:
            return value
        start, origin = self._blends[name] = self._blends[name] or (time, applied)
        span = self.roster.members[holder].spec.blend
        if time - start >= span:
            del self._blends[name]
            return value
        share = (time - start) / span
        return (1 - share) * origin + share * value
