"""A finding is what one check has to say about a result."""

from collections.abc import Iterable
from enum import StrEnum
from typing import Any, NamedTuple


class Severity(StrEnum):
    # The result must not be trusted.
    PROBLEM = "problem"
    # The result can be trusted, but the verdict names something that could not be ruled out.
    CAVEAT = "caveat"
    # It is worth knowing, and has no bearing on trust.
    NOTE = "note"


class Finding(NamedTuple):
    """Programs may rely on the `code`. The `text` is for people: the cause, then a remedy."""

    code: str
    severity: Severity
    text: str


def problem(code: str, text: str) -> Finding:
    return Finding(code, Severity.PROBLEM, text)


def caveat(code: str, text: str) -> Finding:
    return Finding(code, Severity.CAVEAT, text)


def note(code: str, text: str) -> Finding:
    return Finding(code, Severity.NOTE, text)


def texts(findings: Iterable[Finding], severity: Severity) -> list[str]:
    return [finding.text for finding in findings if finding.severity == severity]


def record(findings: Iterable[Finding]) -> dict[str, Any]:
    """Return the keys that the run.json of every kind of result has for its verdict."""
    findings = list(findings)
    problems = texts(findings, Severity.PROBLEM)
    rows = [finding._asdict() | {"severity": str(finding.severity)} for finding in findings]
    return {"trustworthy": not problems, "problems": problems, "findings": rows}
