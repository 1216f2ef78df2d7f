"""What a name is made of, and how it is set in type.

An entry of an indexed name is a name too, as in S[child] or C[1,2], and so is a first derivative,
x'. A *hidden* name is one that the package made, as in sum[#1]. No user's label begins so, and
results leave such names out.
"""

import re
from collections.abc import Iterable

WORD = r"[^\W\d]\w*"
SUBSCRIPT = r"\[[^\[\]]*\]"
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
# A quote straight after a name is a prime.
QUOTED = r"""(?<![\w\]'])'[^']*'|"[^"]*\""""

_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
GREEK = dict(zip(_NAMES.split(), "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ", strict=True))


def split_name(name: str) -> tuple[str, str]:
    """Return a name's base and subscript. `k_on` and `x0` have one, and `death_rate` has none."""
    match = re.fullmatch(r"([^\W\d_]+)(?:_(\w+)|(\d+))", name)
    if match and (match[3] or match[1] in GREEK or len(match[1]) == 1):
        return match[1], match[2] or match[3]
    return name, ""


def is_name(text: object) -> bool:
    return isinstance(text, str) and text.isidentifier() and bool(re.fullmatch(WORD, text))


def is_variable(text: str) -> bool:
    """Return whether the text is a name, with or without a subscript and a prime."""
    found = re.fullmatch(rf"({WORD})({SUBSCRIPT})?'?", text)
    return bool(found and is_name(found[1]))


def entry_name(word: str, labels: Iterable[str]) -> str:
    return f"{word}[{','.join(label.strip() for label in labels)}]"


def base_of(name: str) -> str:
    return name.partition("[")[0]


def labels_of(name: str) -> list[str]:
    found = re.search(SUBSCRIPT, name)
    return found[0][1:-1].split(",") if found else []


def hidden_name(word: str, mark: object) -> str:
    return f"{word}[#{mark}]"


def is_hidden(name: str) -> bool:
    return "[#" in name


def visible(names: Iterable[str]) -> list[str]:
    return [name for name in names if not is_hidden(name)]


def suffixed(name: str, suffix: str) -> str:
    """Return the name with a suffix, which goes before any subscript or prime."""
    return re.sub(WORD, lambda word: word[0] + suffix, name, count=1)
