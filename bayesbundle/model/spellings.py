"""What Stan, R and PyMC call the distributions, and where their arguments differ from ours."""

import re

from bayesbundle.model.families import FAMILIES
from bayesbundle.model.ordered import ORDERED

_NAMES = {
    "Normal": "norm gaussian gauss n truncatednormal truncnorm",
    "LogNormal": "lnorm lognorm",
    "StudentT": "t student",
    "Laplace": "doubleexponential ddexp",
    "HalfNormal": "halfnorm",
    "Uniform": "unif u",
    "LogUniform": "lunif reciprocal",
    "Exponential": "exp expon",
    "Poisson": "pois",
    "Binomial": "binom bernoulli",
    "NegativeBinomial": "nbinom negbinomial negbinomial2 negbin",
}
_REMARKS = {
    "Normal": "The second is an sd, not a variance or precision. low= and high= truncate it.",
    "Binomial": "A Bernoulli has one trial.",
    "NegativeBinomial": "That is Stan's neg_binomial_2, and R's with mu and size.",
    "Gamma": "The second is a rate, not a scale.",
}


def spelling_of(kind: str) -> str:
    """Return a sentence on how to write a distribution that goes by another name elsewhere. Nothing
    is guessed, since a near name is seldom the same distribution."""
    bare = re.sub(r"_|(lpdf|lpmf|rng|dist(ribution)?)$", "", kind.lower())
    for key, family in FAMILIES.items():
        # R puts d, p, q or r before a name.
        if {bare, re.sub("^[dpqr]", "", bare)} & {key.lower(), *_NAMES.get(key, "").split()}:
            return f"Write {key}({', '.join(family.arguments)}). {_REMARKS.get(key, '')}".strip()
    known = ", ".join([*FAMILIES, *ORDERED, "Multinomial"])
    return f"Choose from: {known}. For any other, write a Pyro program."
