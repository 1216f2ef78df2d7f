"""A bundle as an ONNX model, in float64."""

import json
import math
from typing import Any

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from bayesbundle.bundle.core import BundleCore, allowed_times
from bayesbundle.bundle.export.facts import facts_of
from bayesbundle.bundle.forms import TERMS, Basis, Pointwise, inner_edges
from bayesbundle.bundle.network import Network
from bayesbundle.expressions.graph import ONE, Expr, apply, exp, fold, log, name, rebuilt, where
from bayesbundle.runtime.errors import InputError

# These versions are from 2022, so that old runtimes read the model too.
_OPSET, _IR_VERSION = 17, 8
_PLAIN = ("add", "sub", "mul", "div", "neg", "pow", "min", "max", "exp", "log", "sqrt", "abs")
_OPERATORS = {op: op.capitalize() for op in (*_PLAIN, "floor", "sin", "tanh")} | {"chain": "Mul"}
_COMPARISONS = {"gt": "Greater", "ge": "GreaterOrEqual"}
# Runtimes have these only in float32, which is still far finer than a bundle.
_SINGLE = ("asin", "acos", "atan", "asinh", "acosh", "atanh", "erf")
# They lack the following in float64, which are written in terms of others.
_REWRITTEN = {
    "cos": lambda x: apply("sin", x + math.pi / 2),
    "tan": lambda x: apply("sin", x) / apply("sin", x + math.pi / 2),
    "sinh": lambda x: (exp(x) - exp(-x)) / 2,
    "cosh": lambda x: (exp(x) + exp(-x)) / 2,
    "expm1": lambda x: where(apply("abs", x) < 1e-5, x + x * x / 2, exp(x) - ONE),
    "log1p": lambda x: where(apply("abs", x) < 1e-5, x - x * x / 2, log(1 + x)),
}


class _OnnxGraph:
    """The nodes and constants so far. A value is a name, and any other argument is a constant."""

    def __init__(self) -> None:
        self.nodes: list[Any] = []
        self.constants: list[Any] = []

    def _named(self, value: Any) -> str:
        if isinstance(value, str):
            return value
        self.constants.append(numpy_helper.from_array(np.array(value), f"c{len(self.constants)}"))
        return str(self.constants[-1].name)

    def __call__(self, operator: str, *args: Any, out: str = "", **attributes: Any) -> str:
        given, out = list(map(self._named, args)), out or f"v{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, given, [out], **attributes))
        return out

    def formulas(self, exprs: list[Expr], known: dict[str, str]) -> list[str]:
        def simpler(node: Expr, args: list[Expr]) -> Expr:
            return _REWRITTEN[node.op](*args) if node.op in _REWRITTEN else rebuilt(node, args)

        def visit(node: Expr, args: list[str]) -> str:
            if not args:
                return known[node.value] if node.op == "name" else self._named(node.value)
            if node.op in _COMPARISONS:
                return self("Cast", self(_COMPARISONS[node.op], *args), to=TensorProto.DOUBLE)
            if node.op == "where":
                return self("Where", self("Cast", args[0], to=TensorProto.BOOL), *args[1:])
            if node.op in _SINGLE:
                single = self(node.op.capitalize(), self("Cast", *args, to=TensorProto.FLOAT))
                return self("Cast", single, to=TensorProto.DOUBLE)
            if node.op not in _OPERATORS:
                raise InputError(f"ONNX has no {node.op}, which [initial] uses. Export to C.")
            return self(_OPERATORS[node.op], *args)

        return fold(fold(exprs, simpler), visit)

    def columns(self, exprs: list[Expr], known: dict[str, str]) -> str:
        """Return the formulas side by side, where each of the `known` values is a column."""
        shape = self("Shape", next(iter(known.values())))
        return self(
            "Concat", *(self("Expand", x, shape) for x in self.formulas(exprs, known)), axis=1
        )


def _outputs(g: _OnnxGraph, network: Network, z: str) -> str:
    hidden, width = "", 0
    for k, layer in enumerate(x.astype(float) for x in network.layers):
        seen = [hidden] * bool(k) + [z] * (len(layer) > width + 1)
        product = g("MatMul", g("Concat", *seen, axis=1), np.delete(layer, width, 0))
        hidden, width = g("Add", product, layer[width]), layer.shape[1]
        if k + 1 < len(network.layers):
            is_tanh = network.activation == "tanh"
            hidden = g("Tanh", hidden) if is_tanh else g("Mul", hidden, g("Sigmoid", hidden))
    return hidden


def _by_basis(g: _OnnxGraph, form: Basis, t: str, outputs: str) -> str:
    is_later = g("Greater", t, np.append(inner_edges(form.knots), np.inf))
    panel = g("ReduceSum", g("Cast", is_later, to=TensorProto.INT64), [1], keepdims=0)
    left, width = (g("Gather", x[:, None], panel) for x in (form.knots, np.diff(form.knots)))
    x = 2 * (name("t") - name("left")) / name("width") - 1
    terms = [ONE, x]
    while len(terms) < TERMS:
        terms.append(2 * x * terms[-1] - terms[-2])
    known = {"t": t, "left": left, "width": width}
    weights = g.formulas([term * (name("t") > form.knots[0]) for term in terms], known)
    rows, change = g("Unsqueeze", outputs, [1]), g("Mul", t, 0.0)
    for k, weight in enumerate(weights):
        product = g(
            "Squeeze",
            g("MatMul", rows, g("Gather", form.functions[:, k].astype(float), panel)),
            [1],
        )
        term = g("Add", product, g("Gather", form.mean[:, k].astype(float), panel))
        change = g("Add", change, g("Mul", weight, term))
    return change


def _pointwise(g: _OnnxGraph, form: Pointwise, network: Network, t: str, z: str) -> str:
    since = name("t") - form.start
    ramp = -apply("expm1", -form.rate * since) if form.rate else since
    clock, gain = g.formulas([(name("t") - form.centre) * form.gain, ramp], {"t": t})
    return g("Mul", _outputs(g, network, g("Concat", z, clock, axis=1)), g("Mul", gain, form.scale))


def onnx_bytes(bundle: BundleCore) -> bytes:
    g, system, region, form = _OnnxGraph(), bundle.system, bundle.region, bundle.form
    asked = g("Mul", g("Unsqueeze", "t", [1]), system.clock(1.0))
    known = {key: g("Gather", "inputs", [i], axis=1) for i, key in enumerate(system.inputs)}
    z, x0 = (g.columns(list(x), known) for x in (region.coordinates, system.initial_values))
    t = g("Max", g("Min", asked, float(bundle.end)), float(system.start))
    if isinstance(form, Basis):
        change = _by_basis(g, form, t, _outputs(g, bundle.network, z))
    else:
        change = _pointwise(g, form, bundle.network, t, z)
    logs = bundle.logarithmic.astype(float)
    states = g("Add", g("Mul", x0, g("Exp", g("Mul", change, logs))), g("Mul", change, 1 - logs))
    sizes = [x * x for x in region.coordinates]
    (first, last), time = allowed_times(system.start, bundle.end), name("the time")
    tests = [x <= region.limit**2 for x in (sizes if region.is_box else [sum(sizes[1:], sizes[0])])]
    holds = math.prod(tests, start=(time >= first) * (time <= last))
    inside = g("Cast", *g.formulas([holds], known | {"the time": asked}), to=TensorProto.BOOL)
    shown = g("Gather", states, list(range(n := len(system.visible_states))), axis=1)
    g("Where", inside, shown, np.nan, out="states")
    shapes: dict[str, Any] = {"t": ["n"], "inputs": ["n", len(system.inputs)], "states": ["n", n]}
    ends = [helper.make_tensor_value_info(k, TensorProto.DOUBLE, x) for k, x in shapes.items()]
    model = helper.make_model(
        helper.make_graph(g.nodes, "bundle", ends[:2], ends[2:], g.constants),
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="bayesbundle",
        doc_string="Solutions of an ODE. States are NaN outside the region or the time span.",
    )
    helper.set_model_props(model, {key: json.dumps(x) for key, x in facts_of(bundle).items()})
    return bytes(model.SerializeToString())
