"""Formulas as text and as LaTeX."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from ispec_tasks.graph.identification.formula import Conditional, Product, Sum, Term


@dataclass(frozen=True)
class Style:
    name: Callable[[str], str]
    bar: str
    do: str
    proportional: str
    sum: str
    quotient: str
    guard: str = "{} × guard({})"


def _latex_name(name: str) -> str:
    if indexed := re.fullmatch(r"([A-Za-z])(\d*)", name):
        return f"{indexed[1]}_{{{indexed[2]}}}" if indexed[2] else name
    words = {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
    escaped = re.sub(r"[\\^~_%&#${}]", lambda found: words.get(found[0], "\\" + found[0]), name)
    return rf"\text{{{escaped}}}"


TEXT = Style(str, "|", "do({})", "∝", "Σ_{{{}}} {}", "{} / ({})")
LATEX = Style(
    _latex_name,
    r"\mid",
    r"\mathrm{{do}}({})",
    r"\propto",
    r"\sum_{{{}}} {}",
    r"\frac{{{}}}{{{}}}",
    r"{} \times \mathrm{{guard}}({})",
)


def render_probability(variable: str, conditions: list[str], style: Style) -> str:
    return f"P({variable} {style.bar} {', '.join(conditions)})" if conditions else f"P({variable})"


def render_product(product: Product, target: str, names: Mapping[str, str], style: Style) -> str:
    def reading_order(term: Term) -> tuple[bool, int]:
        """Causes before their effects, and sums last."""
        if isinstance(term, Sum):
            return True, 0
        return False, sum(product.factor_of(name) is not None for name in term.given)

    def side(sign: int) -> str:
        terms = sorted((term for term, power in product.powers for _ in range(sign * power)), key=reading_order)
        rendered = [_render_term(term, target, names, style) for term in terms]
        if len(product.powers) > 1:  # show where each sum ends
            rendered = [
                f"[{text}]" if isinstance(term, Sum) else text for term, text in zip(terms, rendered, strict=True)
            ]
        return " ".join(rendered)

    numerator, denominator = side(1) or "1", side(-1)
    return style.quotient.format(numerator, denominator) if denominator else numerator


def _render_term(term: Term, target: str, names: Mapping[str, str], style: Style) -> str:
    if isinstance(term, Conditional):
        given = sorted(term.given, key=lambda name: (name != target, name))
        return render_probability(names[term.variable], [names[name] for name in given], style)
    bound = {name: f"{names[name]}'" if name in names else style.name(name) for name in sorted(term.over)}
    return style.sum.format(", ".join(bound.values()), render_product(term.body, target, {**names, **bound}, style))
