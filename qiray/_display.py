"""Tables for notebooks. Whatever goes into one is shown as text, never as markup."""

import html
import itertools
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real

import numpy as np

MAX_ROWS = 20
_MAX_TEXT = 80


def html_table(header: Sequence[object], rows: Iterable[Sequence[object]], total: int | None = None) -> str:
    """The first `MAX_ROWS` of `rows`, which may be a generator, and how many of `total` are left out.

    Integers are shown as they are, since they may be keys: give a count as `f"{count:,}"`.
    """
    shown = list(itertools.islice(rows, MAX_ROWS))
    first = shown[0] if shown else header
    head = "".join(_cell("th", name, _is_number(value)) for name, value in zip(header, first, strict=True))
    body = ["".join(_cell("td", value, _is_number(value)) for value in row) for row in shown]
    if total is not None and total > len(shown):
        body.append(
            f'<td colspan="{len(header)}" style="text-align:left">and {total - len(shown):,} more</td>'
        )
    return f"<table><thead><tr>{head}</tr></thead><tbody>{_rows(body)}</tbody></table>"


def html_facts(facts: Mapping[str, object]) -> str:
    """A line for each name and its value. Those that are None are left out."""
    lines = [_cell("th", name) + _cell("td", value) for name, value in facts.items() if value is not None]
    return f"<table><tbody>{_rows(lines)}</tbody></table>"


def html_panel(title: str, *tables: str) -> str:
    """What `_repr_html_` returns: a title over tables made by `html_table` and `html_facts`."""
    # The classes keep MathJax from reading the text between two dollar signs as a formula.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><strong>{_escaped(title)}</strong></p>'
        '<div style="display:flex;flex-wrap:wrap;gap:0 2em;align-items:flex-start">'
        f"{''.join(tables)}</div></div>"
    )


def plain_text(value: object, limit: int = _MAX_TEXT) -> str:
    """A value in one short line, with control and direction characters spelled out."""
    if isinstance(value, np.ndarray | list | tuple):
        items = np.ravel(value) if isinstance(value, np.ndarray) else value
        text = ", ".join(plain_text(item, limit // min(len(items), 3) - 2) for item in items[:limit])
    elif isinstance(value, Real) and not isinstance(value, Integral):
        text = f"{float(value):,.0f}" if 1e4 <= abs(float(value)) < 1e12 else f"{float(value):.4g}"
    else:
        text = "" if value is None else str(value)
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text[: limit + 1])
    return text if len(text) <= limit else text[: limit - 1] + "…"


def _is_number(value: object) -> bool:
    return isinstance(value, Real)


def _escaped(value: object) -> str:
    return html.escape(plain_text(value))


def _cell(tag: str, value: object, is_number: bool = False) -> str:
    # `bdi` keeps right-to-left text from reordering its neighbours.
    style = f"text-align:{'right' if is_number else 'left'};white-space:pre-wrap"
    return f'<{tag} style="{style}"><bdi>{_escaped(value)}</bdi></{tag}>'


def _rows(lines: Iterable[str]) -> str:
    return "".join(f"<tr>{line}</tr>" for line in lines)
