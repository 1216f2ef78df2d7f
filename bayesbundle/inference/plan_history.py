"""The plans that a fit has tried and why each ended, for run.json."""

from dataclasses import dataclass
from typing import Any

from bayesbundle.inference.plan import Change, Ending, Plan


@dataclass
class _Entry:
    plan: Plan
    # A plan that is never ended was under way when time ran out.
    ending: Ending = Ending.OUT_OF_TIME
    # What the user should be told about the step to this plan, if anything.
    note: str = ""


class PlanHistory:
    def __init__(self) -> None:
        self._entries: list[_Entry] = []

    @property
    def current(self) -> Plan:
        return self._entries[-1].plan

    def begin(self, plan: Plan, note: str = "") -> None:
        self._entries.append(_Entry(plan, note=note))

    def follow(self, change: Change) -> None:
        self._entries[-1].ending = change.ending
        self.begin(change.plan, change.note)

    def finish(self, is_sound: bool) -> None:
        self._entries[-1].ending = Ending.FINISHED if is_sound else Ending.NO_REMEDY

    def notes(self, used: Plan | None) -> list[str]:
        """Return the notes on the way to the plan whose draws are `used`. Those about another
        sampler's plans, or about later plans, do not describe these draws."""
        if used is None:
            return []
        count = [entry.plan for entry in self._entries].index(used) + 1
        return [x.note for x in self._entries[:count] if x.note and x.plan.sampler == used.sampler]

    def records(self, used: Plan | None) -> list[dict[str, Any]]:
        return [
            x.plan.record()
            | {"ended": x.ending.name.lower(), "reason": x.ending.value, "used": x.plan == used}
            for x in self._entries
        ]
