"""The verdict on a posterior: the findings of all checks, and the sentences that state it.

A check is a function named `check_...` in `accuracy.py`, `coverage.py`, `convergence.py` or
`slow_parameters.py`. It takes the `Facts` and yields a `Finding` if it has anything to say. Its
thresholds stand at the top of its file. It is found by its name, so nothing else needs to change
when one is added.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from bayesbundle.verdict import accuracy, convergence, coverage, slow_parameters
from bayesbundle.verdict.facts import Facts
from bayesbundle.verdict.findings import Finding, Severity, record, texts


@dataclass(frozen=True)
class Verdict:
    findings: list[Finding]
    converged: bool

    def record(self, notes: Iterable[str] = ()) -> dict[str, Any]:
        """Return the verdict's keys of run.json. `notes` say how the run went."""
        return record(self.findings) | {
            "converged": self.converged,
            "caveats": texts(self.findings, Severity.CAVEAT),
            "notes": [*notes, *texts(self.findings, Severity.NOTE)],
        }


def _run_checks(module: ModuleType, facts: Facts) -> list[Finding]:
    checks = [function for name, function in vars(module).items() if name.startswith("check_")]
    return [finding for check in checks for finding in check(facts)]


def verdict_of(facts: Facts, more: Iterable[Finding] = ()) -> Verdict:
    """Run every check. `more` are findings that apply to only one kind of result."""
    of_convergence = _run_checks(convergence, facts)
    findings = [*_run_checks(accuracy, facts), *_run_checks(coverage, facts), *of_convergence]
    findings += _run_checks(slow_parameters, facts)
    return Verdict([*findings, *more], converged=not texts(of_convergence, Severity.PROBLEM))


def verdict_text(run: Mapping[str, Any]) -> str:
    """Return the verdict that a run.json records, in sentences, with its caveats last."""
    if run["trustworthy"]:
        sentences = ["This posterior can be trusted.", _grounds(run)]
    else:
        sentences = ["Do not trust this posterior.", *run["problems"]]
    return " ".join([*sentences, *run.get("caveats", ())])


def _grounds(run: Mapping[str, Any]) -> str:
    verification = run["verification"]
    if run["sampler"] == "guide":
        return (
            "The guide's draws were weighted by the model, with the solver in the bundle's place, "
            f"and {verification['ess_share']:.0%} of them count."
        )
    if not run.get("uses_solver", True):
        return "The chains converged. The program's own arithmetic was taken as exact."
    error = f"{verification['log_likelihood_error_sd']:.2g} nats"
    if run["sampler"] == "importance":
        return (
            "Enough draws remain after reweighting, and the solver confirms their log likelihood "
            f"to {error}."
        )
    if verification["outcome"] == "corrected":
        return (
            "The chains converged, and the draws were reweighted to match the solver, from which "
            f"their log likelihood was off by {error}."
        )
    return f"The chains converged, and the solver confirms the draws' log likelihood to {error}."
