"""Whether a result can be trusted: every check, with its thresholds and its wording."""
