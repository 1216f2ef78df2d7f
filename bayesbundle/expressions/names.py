"""How a name is set in type: Greek letters and subscripts."""

import re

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
