"""Delayed expressions, in terms of the states at earlier moments."""

from collections.abc import Collection, Mapping

from bayesbundle.expressions.derivatives import gradient
from bayesbundle.expressions.graph import ONE, Expr, dependents, name, substitute, where
from bayesbundle.ode.switches import JUMPS
from bayesbundle.runtime.errors import InputError, place

# Every step looks each lag up, and stops wherever one meets an earlier jump.
MOST_LAGS = 100


def is_early(k: int) -> str:
    """Return the name of a flag that is one while the k-th moment lies before the start."""
    return f"moment {k} is early"


class Delays:
    """The delays of a system. `written` has each one's expression and lag, by its name.

    Attributes:
        formulas: Each delay in terms of the time and of the names in `values`.
        moments: The earlier times that are looked up, each with the first delay that needs it.
        values: For each name of a past value, its state and the number of its moment.
    """

    def __init__(
        self,
        written: Mapping[str, tuple[Expr, Expr]],
        history: Mapping[str, Expr],
        time: str,
        states: Collection[str],
        without_past: Mapping[str, str],
        flags: Mapping[str, Expr],
    ) -> None:
        """`without_past` gives the reason for each name that no delay may read. `flags` are names
        that are zero from the start on, each with its value before then."""
        self._flags = flags
        self._written, self._history, self._without_past = written, history, without_past
        self._time, self._states = time, frozenset(states)
        self.moments: dict[Expr, str] = {}
        self.values: dict[str, tuple[str, int]] = {}
        self.formulas: dict[str, Expr] = {}
        for key in written:
            with place(f"[delays] {key}"):
                self.formulas[key] = self._at(name(key), name(time), ())

    def _at(self, expr: Expr, moment: Expr, within: tuple[str, ...]) -> Expr:
        """Return the expression as it was at a moment. `within` are the delays around it."""
        swaps = {self._time: moment}
        for key in sorted(expr.names):
            if key in within:
                raise InputError("this delay depends on itself with no state between. Add one.")
            if key in self._written:
                (delayed, lag), inside = self._written[key], (*within, key)
                earlier = moment - self._at(lag, moment, inside)
                swaps[key] = self._at(delayed, earlier, inside)
            elif key in self._without_past:
                raise InputError(self._without_past[key])
            elif key in self._states and moment is not name(self._time):
                swaps[key] = self._past(key, moment, within[0])
            elif key in self._flags and moment is not name(self._time):
                swaps[key] = name(is_early(self._number(moment, within[0]))) * self._flags[key]
        return substitute([expr], swaps)[0]

    def _number(self, moment: Expr, owner: str) -> int:
        if not moment.names.isdisjoint(self.values):
            raise InputError("a lag that reads a delayed state is not supported. Rewrite it.")
        self.moments.setdefault(moment, owner)
        if len(self.moments) > MOST_LAGS:
            raise InputError(f"the limit is {MOST_LAGS} different lags. Let some share one.")
        return list(self.moments).index(moment)

    def _past(self, state: str, moment: Expr, owner: str) -> Expr:
        k = self._number(moment, owner)
        self.values[key := f"{state} at moment {k}"] = state, k
        if state not in self._history:
            return name(key)
        (history,) = substitute([self._history[state]], {self._time: moment})
        return where(name(is_early(k)), history, name(key))

    @property
    def flags(self) -> list[str]:
        return [is_early(k) for k in range(len(self.moments))]

    def are_fixed(self, moving: Collection[str]) -> bool:
        """Return whether every lag stays the same throughout a solve."""
        moments, others = list(self.moments), {*moving} - {self._time}
        return not any(x.op in JUMPS for x in dependents(moments, [self._time])) and all(
            x.names.isdisjoint(others) and gradient([x], [self._time])[0] is ONE for x in moments
        )
