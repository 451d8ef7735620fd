"""The estimand: the one object that is searched for, fitted, logged and shown."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ispec_tasks.common import InputError
from ispec_tasks.graph import PAG, Nodes
from ispec_tasks.graph.identification.formula import (
    Conditional,
    Product,
    Sum,
    Term,
    absorb_into_target,
    minimal_conditional,
    sum_out,
)

_TEXT = {
    "bar": "|",
    "do": "do({})",
    "proportional": "∝",
    "sum": "Σ_{{{}}} {}",
    "quotient": "{} / ({})",
    "guard": "{} × guard({})",
}
_LATEX = {
    "bar": r"\mid",
    "do": r"\mathrm{{do}}({})",
    "proportional": r"\propto",
    "sum": r"\sum_{{{}}} {}",
    "quotient": r"\frac{{{}}}{{{}}}",
    "guard": r"{} \times \mathrm{{guard}}({})",
}


@dataclass(frozen=True)
class Estimand:
    """A formula for a prediction, made of regressions that can be fitted to the training rows.

    It computes P(target | do(mutable), given), up to a constant factor. Two estimands are equal when their targets
    and formulas are, whichever queries led to them. Get one from `identify` or a fitted estimator.

    Parameters
    ----------
    target
        The outcome.
    formula
        The product of regressions.
    mutable, given
        The query that it answers.
    guarded
        Columns that enter through curves which are held still against the habits. A model has these where no exact
        formula is sure enough, or where it is only partly protected.

    Examples
    --------
    >>> from ispec_tasks import identify
    >>> from ispec_tasks import PAG
    >>> pag = PAG.from_edges(["E o-> X1", "X1 <-> Y", "X3 o-> Y", "X1 --> X2", "Y --> X2"], site="E")
    >>> estimand = identify(pag, "Y", mutable=["X1"], given=["X2", "X3"])
    >>> estimand.kind, estimand.inputs
    ('interventional', ('X1', 'X2', 'X3'))
    >>> Estimand.from_json(estimand.to_json()) == estimand
    True
    """

    target: str
    formula: Product
    mutable: Nodes = field(default=frozenset(), compare=False)
    given: Nodes = field(default=frozenset(), compare=False)
    guarded: Nodes = frozenset()

    @classmethod
    def conditional(cls, target: str, inputs: Nodes) -> Estimand:
        """The ordinary P(target | inputs), with no claim of stability."""
        return cls(target, Product.of(Conditional(target, inputs)), given=inputs)

    @property
    def inputs(self) -> tuple[str, ...]:
        """What a prediction needs."""
        return tuple(sorted((self.formula.free | self.guarded) - {self.target}))

    @property
    def variables(self) -> tuple[str, ...]:
        """What fitting needs: also the target, and variables that are summed over."""
        return tuple(sorted(self.guarded.union(name for term in self.formula.terms() for name in term.free)))

    @property
    def taken_as_they_are(self) -> Nodes:
        """The inputs that the target's own regression is given, with no adjustment for a habit."""
        factors = [term for term, power in self.formula.powers if isinstance(term, Conditional) and power > 0]
        inputs = [factor.given for factor in factors if factor.variable == self.target]
        return min(inputs, key=len, default=frozenset())  # a ratio has three

    @property
    def is_conditional(self) -> bool:
        """Whether it is one ordinary regression."""
        return not self.guarded and len(self.formula.powers) == 1 and self.formula.factor_of(self.target) is not None

    @property
    def kind(self) -> str:
        """`constant`, `conditional` (one ordinary regression) or `interventional` (a product of several)."""
        if not self.inputs:
            return "constant"
        return "conditional" if self.is_conditional else "interventional"

    def simplify(self, pag: PAG) -> Estimand:
        """Without whatever the graph says makes no difference."""

        def simplified(product: Product) -> Product:
            result = Product()
            for term, power in product.powers:
                if isinstance(term, Sum):
                    parts = sum_out(pag.member, simplified(term.body), term.over)
                else:
                    parts = Product.of(minimal_conditional(pag.member, term.variable, term.given))
                result *= Product.collect((part, inner * power) for part, inner in parts.powers)
            return result

        return replace(self, formula=absorb_into_target(pag.member, simplified(self.formula), self.target))

    def spelt_out(self, families: Mapping[str, Sequence[str]]) -> Estimand:
        """With each family's members in its place. A family's own factor becomes a chain."""

        def members(names: Nodes) -> Nodes:
            return frozenset(member for name in names for member in families.get(name, (name,)))

        def spell(product: Product) -> Product:
            powers: list[tuple[Term, int]] = []
            for term, power in product.powers:
                if isinstance(term, Sum):
                    powers.append((Sum(members(term.over), spell(term.body)), power))
                else:
                    chain = families.get(term.variable, (term.variable,))
                    given = members(term.given)
                    powers += [(Conditional(name, given.union(chain[:i])), power) for i, name in enumerate(chain)]
            return Product.collect(powers)

        if not families:
            return self
        query = map(members, (self.mutable, self.given, self.guarded))
        return Estimand(self.target, spell(self.formula), *query)

    def __str__(self) -> str:
        return _render(self, _TEXT, str)

    def to_latex(self) -> str:
        """The formula for a paper."""
        return _render(self, _LATEX, _latex_name)

    def _repr_latex_(self) -> str:
        return f"${self.to_latex()}$"

    def __repr__(self) -> str:
        return f"<Estimand {self}>"

    def to_dict(self) -> dict[str, Any]:
        """As model.json has it."""
        query = {"target": self.target, "mutable": sorted(self.mutable), "given": sorted(self.given)}
        guarded = {"guarded": sorted(self.guarded)} if self.guarded else {}
        return {**query, "formula": _product_to_list(self.formula), **guarded}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Estimand:
        """From what `to_dict` gave."""
        formula = _product_from_list(saved["formula"])
        nodes = saved["mutable"], saved["given"], saved.get("guarded", ())
        return cls(saved["target"], formula, *map(frozenset, nodes))

    def to_json(self) -> str:
        """As text that `from_json` reads."""
        return json.dumps(self.to_dict())

    @classmethod
    def from_json(cls, text: str) -> Estimand:
        """From what `to_json` gave."""
        try:
            return cls.from_dict(json.loads(text))
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"This is not an estimand written by to_json ({error!r}).") from None


def _product_to_list(product: Product) -> list[dict[str, Any]]:
    return [
        {"sum_over": sorted(term.over), "of": _product_to_list(term.body), "power": power}
        if isinstance(term, Sum)
        else {"p": term.variable, "given": sorted(term.given), "power": power}
        for term, power in product.powers
    ]


def _product_from_list(saved: list[dict[str, Any]]) -> Product:
    def read(term: dict[str, Any]) -> Term:
        if "sum_over" in term:
            return Sum(frozenset(term["sum_over"]), _product_from_list(term["of"]))
        return Conditional(term["p"], frozenset(term["given"]))

    return Product.collect((read(term), int(term["power"])) for term in saved)


def _render(estimand: Estimand, style: Mapping[str, str], spell: Callable[[str], str]) -> str:
    target, mutable = estimand.target, estimand.mutable

    def joined(names: Nodes) -> str:
        return ", ".join(map(spell, sorted(names)))

    def probability(variable: str, conditions: list[str]) -> str:
        return f"P({variable} {style['bar']} {', '.join(conditions)})" if conditions else f"P({variable})"

    def term_text(term: Term, names: Mapping[str, str], *, is_alone: bool) -> str:
        if isinstance(term, Conditional):
            given = sorted(term.given, key=lambda name: (name != target, name))
            return probability(names[term.variable], [names[name] for name in given])
        bound = {name: f"{names[name]}'" if name in names else spell(name) for name in sorted(term.over)}
        text = style["sum"].format(", ".join(bound.values()), product_text(term.body, {**names, **bound}))
        return text if is_alone else f"[{text}]"

    def product_text(product: Product, names: Mapping[str, str]) -> str:
        above: list[str] = []
        below: list[str] = []
        for term, power in sorted(product.powers, key=lambda pair: _reading_order(product, pair[0])):
            text = term_text(term, names, is_alone=len(product.powers) == 1)
            side = above if power > 0 else below
            side += [text] * abs(power)
        numerator = " ".join(above) or "1"
        return style["quotient"].format(numerator, " ".join(below)) if below else numerator

    formula = product_text(estimand.formula, {name: spell(name) for name in estimand.formula.free})
    if estimand.guarded:
        return style["guard"].format(formula, joined(estimand.guarded))
    if estimand.is_conditional and not mutable:
        return formula
    conditions = [style["do"].format(joined(mutable))] if mutable else []
    conditions += map(spell, sorted(estimand.given - mutable))
    relation = "=" if estimand.is_conditional else style["proportional"]
    return f"{probability(spell(target), conditions)} {relation} {formula}"


def _reading_order(product: Product, term: Term) -> tuple[bool, int]:
    """Causes before their effects, and sums last."""
    if isinstance(term, Sum):
        return True, 0
    return False, sum(product.factor_of(name) is not None for name in term.given)


def _latex_name(name: str) -> str:
    if indexed := re.fullmatch(r"([A-Za-z])(\d*)", name):
        return f"{indexed[1]}_{{{indexed[2]}}}" if indexed[2] else name
    words = {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
    escaped = re.sub(r"[\\^~_%&#${}]", lambda found: words.get(found[0], "\\" + found[0]), name)
    return rf"\text{{{escaped}}}"
