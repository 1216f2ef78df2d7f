"""A fit's draws with their summary, the advice that they suggest, their files and ArviZ."""
