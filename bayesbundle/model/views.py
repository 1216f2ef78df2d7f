"""The other times that an observation may read, and the names that things have there."""

# A cell may look at the row before, at its column's last filled cell before, and at the steady
# state.
BEFORE, FILLED, STEADY = VIEWS = ("before", "when last filled", "when steady")


def seen_as(key: str, view: str) -> str:
    """Return the name of a state, a forcing or the time in one of the VIEWS. "" is the present."""
    return f"{key} {view}" if view else key
