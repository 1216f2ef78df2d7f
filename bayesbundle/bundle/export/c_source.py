"""A bundle as one C99 file, which needs only the maths library and no heap."""

import math
import re
import textwrap
from collections.abc import Iterator, Sequence
from importlib import resources

import jinja2
import numpy as np

from bayesbundle.bundle.core import BundleCore, allowed_times
from bayesbundle.bundle.export.facts import facts_of
from bayesbundle.bundle.forms import TERMS, Basis, inner_edges
from bayesbundle.expressions.graph import Expr, walk
from bayesbundle.expressions.parse import FUNCTIONS
from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.types import Array

_SIGNS = {"add": "+", "sub": "-", "mul": "*", "chain": "*", "div": "/", "gt": ">", "ge": ">="}
_PATTERNS = {op: f"{{}} {sign} {{}}" for op, sign in _SIGNS.items()}
_PATTERNS |= {
    "neg": "-{}",
    "where": "{} != 0 ? {} : {}",
    "abs": "fabs({})",
    "gammaln": "lgamma({})",
}
_PATTERNS |= {"min": "fmin({}, {})", "max": "fmax({}, {})", "pow": "pow({}, {})"}


def _number(x: float) -> str:
    if math.isfinite(x):
        return repr(float(x))
    return "NAN" if math.isnan(x) else "-" * bool(x < 0) + "INFINITY"


def _numbers(array: Array) -> str:
    array = np.ravel(array)
    texts = (f"{x:.8e}f" for x in array) if array.dtype == np.float32 else map(_number, array)
    return textwrap.fill(", ".join(texts), 96, subsequent_indent="    ", break_on_hyphens=False)


def _string(text: str) -> str:
    """Return a literal in which nothing of a user's text can be read as code."""
    plain = re.sub(rb"[^\w \[\],.]", lambda x: b"\\%03o" % x[0][0], text.encode())
    return f'"{plain.decode()}"'


def _statements(outputs: dict[str, Expr], inputs: Sequence[str]) -> Iterator[str]:
    known: dict[Expr, str] = {}
    for node in walk(outputs.values()):
        if node.op == "name":
            known[node] = f"inputs[{inputs.index(node.value)}]"
        elif node.op == "number":
            known[node] = f"({_number(node.value)})"
        elif node.op in _PATTERNS or node.op in FUNCTIONS:
            text = _PATTERNS.get(node.op, node.op + "({})").format(*(known[x] for x in node.args))
            known[node] = f"v{len(known)}"
            yield f"const double {known[node]} = {text};"
        else:
            raise InputError(f"C has no {node.op}, which [initial] uses. Write it otherwise.")
    yield from (f"{key} = {known[expr]};" for key, expr in outputs.items())


def c_text(bundle: BundleCore) -> str:
    system, form, layers = bundle.system, bundle.form, bundle.network.layers
    outputs = {f"z[{i}]": x for i, x in enumerate(bundle.region.coordinates)}
    outputs |= {f"x0[{i}]": x for i, x in enumerate(system.initial_values)}
    environment = jinja2.Environment(
        trim_blocks=True, keep_trailing_newline=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {"number": _number, "numbers": _numbers, "string": _string}
    template = resources.files(__package__).joinpath("bundle.c.jinja").read_text("utf-8")
    return environment.from_string(template).render(
        bundle=bundle,
        facts=facts_of(bundle),
        form=form,
        edges=np.append(inner_edges(form.knots), np.inf) if isinstance(form, Basis) else None,
        terms=TERMS,
        layers=[x.astype(np.float32) for x in layers],
        widest=max(x.shape[1] for x in layers),
        allowed=allowed_times(system.start, bundle.end),
        statements=list(_statements(outputs, system.inputs)),
    )
