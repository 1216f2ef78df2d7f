"""The HTML that objects show in a notebook."""

import html
from collections.abc import Iterable


def paragraphs(texts: Iterable[str], tag: str = "p") -> list[str]:
    return [f"<{tag}>{html.escape(text)}</{tag}>" for text in texts]


def block(parts: Iterable[str]) -> str:
    """Join the parts in one block, whose classes keep MathJax from reading a user's $ as TeX."""
    lines = "".join(f'<div style="margin:.4em 0">{part}</div>' for part in parts)
    return f'<div class="tex2jax_ignore mathjax_ignore">{lines}</div>'
