"""Swaps. One counts only once its controller has answered in charge."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from runtime.limits import MANUAL
from runtime.supervisor.ladder import Ladder
from runtime.supervisor.member import Member
from runtime.supervisor.ownership import Assignment, Ownership, Place


@dataclass
class Swap:
    controller: str
    assignment: Assignment
    displaced: dict[str, Place]
    """What each channel would go back to."""
    done: Callable[[str | None, str], None]

    def succeed(self, held: Mapping[str, str]) -> None:
        """`held` has the owner of each channel that was not in its controller's hands."""
        owners = (
            held.get(name, place.owner) if isinstance(place, Assignment) else MANUAL
            for name, place in self.displaced.items()
        )
        self.done(None, ", ".join(dict.fromkeys(owners)))


class Swaps:
    def __init__(self, ownership: Ownership, ladder: Ladder, members: Mapping[str, Member]) -> None:
        self._ownership, self._ladder, self._members = ownership, ladder, members
        self.pending: list[Swap] = []

    def begin(self, name: str, done: Callable[[str | None, str], None]) -> None:
        """`done` gets None and the old owners; or why it failed, and the owners instead."""
        drives = self._members[name].spec.drives
        displaced = {channel: self._ownership.place_of(channel) for channel in drives}
        assignment = self._ownership.assign(name, drives)
        self._ladder.hand_to(assignment, name)
        self.pending.append(Swap(name, assignment, displaced, done))

    def note_death(self, controller: str) -> None:
        """Also where a swap has displaced it, as that swap may yet fail."""
        displaced = (place for swap in self.pending for place in swap.displaced.values())
        for place in (*self._ownership.assignments, *displaced):
            if isinstance(place, Assignment) and place.controller == controller:
                place.process_died = True

    def conclude_if_overtaken(self) -> None:
        """If manual values have taken all their channels, nothing depends on their answers."""
        if not any(swap.assignment.channels for swap in self.pending):
            while self.pending:
                self.pending.pop(0).succeed({})

    def conclude(self, held: Mapping[str, str]) -> bool:
        """The answers are in. One that fails is as if it had not been: also for those after it.

        Returns whether any has succeeded.
        """
        swaps, self.pending, failures = self.pending, [], {}
        for number, swap in enumerate(swaps):
            member = self._members.get(swap.controller)
            if member is None or self._ladder.proposal(swap.assignment) is None:
                failures[number] = (
                    f"{swap.controller} {member.trouble if member else 'was removed'}"
                )
                self._undo(swap, swaps[number + 1 :])
        for number, swap in enumerate(swaps):
            if number in failures:
                owners = self._ownership.owners() | dict(held)
                swap.done(
                    failures[number], ", ".join(dict.fromkeys(owners[n] for n in swap.displaced))
                )
            else:
                swap.succeed(held)
        return len(failures) < len(swaps)

    def _undo(self, swap: Swap, later: list[Swap]) -> None:
        for name, place in swap.displaced.items():
            if isinstance(place, Assignment) and place.controller not in self._members:
                place.controller = None  # it was removed in the same tick
            if name in swap.assignment.channels:
                self._ownership.put(name, place)
            for other in later:
                if other.displaced.get(name) is swap.assignment:
                    other.displaced[name] = place
