"""How far some work has come, as text."""

_WIDTH = 30


def bar(done: int, total: int) -> str:
    filled = _WIDTH * done // total
    blocks = "\N{FULL BLOCK}" * filled + "\N{LIGHT SHADE}" * (_WIDTH - filled)
    return f"{blocks} {done} of {total}"
