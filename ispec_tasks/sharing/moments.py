"""How a site's columns go together: the mean of each term, and of the product of each two.

Sums can be combined, so it is not enough that each rests on many patients. Two flags that differ in one patient would
give away her whole row. So three rules hold:

- A term is shared only if, with the terms before it, no combination singles out fewer than `min_patients`.
- The terms are few beside the patients, and beside those with the rarer outcome. Each term leans a little towards every
  patient behind it, and many such leanings add up to a good guess at her outcome [Homer 2008].
- A product is withheld if it rests on fewer, or if it would give such a cell away when taken from a total. In its place
  stands a range: what it would be if that cell were empty, and if it held `min_patients` typical patients.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import product
from typing import Self

import numpy as np
from pydantic import model_validator

from ispec_tasks.common import min_patients
from ispec_tasks.data.quality import rounded
from ispec_tasks.sharing.histograms import CURVES, MISSING, VALUE, Figures, Histogram
from ispec_tasks.stats import Floats, Mask, Patients

Term = tuple[str, str]  # a column, and a form
Range = tuple[float, float]

_MOST_LEVERAGE = 0.5  # above it, one patient outweighs all the others in some combination
_TERMS_PER_PATIENT, _TERMS_PER_OUTCOME = 0.25, 2
_LEAST_LEFT = 0.02  # of what a term adds, once its most telling patients are gone
_NOTHING_NEW = 1e-9  # of a term's sum of squares
_ALIKE = 0.99  # a correlation; such a rank says nothing that its value does not
_MOST_TERMS = 600  # past this no curve is shared, which keeps a file under 3 MB
_TO_BE_A_RULE = 10  # times `min_patients`; that all of a smaller group have one outcome tells of each of them
_LIKELY_PART = (0.1, 0.7)  # of a range; its cell is neither empty nor full
_DIGITS = 7


class Moments(Figures):
    terms: tuple[Term, ...] = ()
    means: tuple[float, ...] = ()
    products: tuple[tuple[float | Range, ...], ...] = ()  # of each term with those before it, and itself

    @model_validator(mode="after")
    def _is_a_triangle(self) -> Self:
        if len(self.means) != len(self.terms) or [*map(len, self.products)] != [*range(1, len(self.terms) + 1)]:
            raise ValueError("its products do not match its terms")
        return self

    @property
    def n_withheld(self) -> int:
        return sum(isinstance(entry, tuple) for row in self.products for entry in row)

    @cached_property
    def covariance(self) -> Floats:
        """A withheld product is taken to be as near to that of unrelated terms as its range allows."""
        lower, unrelated = np.tril_indices(len(self.terms)), np.outer(self.means, self.means)
        ranges = [entry if isinstance(entry, tuple) else (entry, entry) for row in self.products for entry in row]
        empty, full = np.array(ranges).reshape(-1, 2).T
        part = np.divide(unrelated[lower] - empty, full - empty, out=np.zeros(len(empty)), where=full != empty)
        products = np.zeros_like(unrelated)
        products[lower] = products.T[lower] = empty + part.clip(*_LIKELY_PART) * (full - empty)
        return np.asarray(products - unrelated)


def measure_moments(
    histograms: Mapping[str, Histogram], values: Mapping[str, Floats], target: str, weights: Floats, patients: Patients
) -> Moments:
    """`values` are the coarsened ones, which the histograms describe."""
    every = {(name, form): term for name in histograms for form, term in histograms[name].terms(values[name]).items()}
    offered = _most_useful_first(every, target, weights)
    n_scarce = patients.n_patients
    if len(histograms[target].levels) == 2:
        n_scarce = min(patients.count(values[target] == position) for position in (0, 1))
    most = min(_TERMS_PER_PATIENT * patients.n_patients, _TERMS_PER_OUTCOME * n_scarce)
    is_safe = _safe_terms(np.array([every[term] for term in offered]), weights, patients, int(most))
    terms = [term for term, is_kept in zip(offered, is_safe, strict=True) if is_kept]
    matrix = np.array([every[term] for term in terms]).reshape(len(terms), len(weights))

    shares = weights / weights.sum()
    products = (matrix * shares) @ matrix.T
    # A curve has few heights, so its exact sum over a small group would tell how many patients are at each.
    is_curve = np.array([form in CURVES for _, form in terms], dtype=bool)
    is_rounded, n_patients = is_curve[:, None] | is_curve, patients.n_patients
    products[is_rounded] = np.round(products[is_rounded] * n_patients) / n_patients
    ranges = _withhold(terms, matrix, shares, target, patients)
    rows = [
        tuple(_short(products[i, j]) if (i, j) not in ranges else ranges[i, j] for j in range(i + 1))
        for i in range(len(terms))
    ]
    means = tuple(map(_short, matrix @ shares))
    return Moments(terms=tuple(terms), means=means, products=tuple(rows))


def _most_useful_first(terms: Mapping[Term, Floats], target: str, weights: Floats) -> list[Term]:
    """The outcome, the values and the common levels, the rare ones, and last the curves.

    The order owes nothing to the outcome, or a small site would share just the terms that it got wrong by chance.
    """

    def rank(term: Term) -> tuple[bool, bool, bool, float, Term]:
        name, form = term
        return (
            form in CURVES,
            name != target,
            form == MISSING,
            -rounded(np.average(terms[term] != 0, weights=weights)),
            term,
        )

    def is_useful(name: str, form: str) -> bool:
        if form not in CURVES:
            return True
        return name != target and abs(np.corrcoef(terms[name, form], terms[name, VALUE])[0, 1]) < _ALIKE

    ordered = sorted((term for term in terms if is_useful(*term)), key=rank)
    return [term for position, term in enumerate(ordered) if position < _MOST_TERMS or term[1] not in CURVES]


def _safe_terms(terms: Floats, weights: Floats, patients: Patients, most: int) -> list[bool]:
    """Each is made orthogonal to those that were kept, which gives what it adds to each patient's leverage."""
    roots = np.sqrt(weights / weights.sum())
    basis = np.empty((len(terms) + 1, len(weights)))
    basis[0], size = roots, 1
    leverages, is_safe = np.bincount(patients.codes, roots**2), []
    for term in terms * roots:
        added = term - (basis[:size] @ term) @ basis[:size]
        if added @ added <= _NOTHING_NEW * (term @ term):
            is_safe.append(True)
            continue
        added /= np.linalg.norm(added)
        by_patient = np.bincount(patients.codes, added**2)
        telling = np.isin(patients.codes, np.argsort(-by_patient)[: min_patients() - 1])
        is_spread = size <= most and (leverages + by_patient).max() <= _MOST_LEVERAGE
        is_safe.append(bool(is_spread and _left_without(telling, added, basis[:size]) >= _LEAST_LEFT))
        if is_safe[-1]:
            basis[size], size, leverages = added, size + 1, leverages + by_patient
    return is_safe


def _left_without(rows: Mask, added: Floats, basis: Floats) -> float:
    """The residual sum of squares of a unit residual, if the regression were fitted again without these rows."""
    theirs = basis[:, rows]
    return float(1 - added[rows] @ np.linalg.lstsq(np.eye(rows.sum()) - theirs.T @ theirs, added[rows])[0])


def _withhold(
    terms: Sequence[Term], matrix: Floats, shares: Floats, target: str, patients: Patients
) -> dict[tuple[int, int], Range]:
    """For each product that is withheld, by its place in the triangle."""
    least, members = min_patients(), (matrix != 0).astype(np.float32)
    # A patient with several rows is counted by one of them, which can only make a cell seem smaller.
    each = members[:, patients.one_row_each()]
    counts = np.maximum(each @ each.T, members @ members.T > 0)
    typical = (matrix @ shares) / np.maximum(members @ shares, 1e-12)
    products, full = (matrix * shares) @ matrix.T, least / patients.n_patients

    names = np.array([name for name, _ in terms], dtype=object)
    is_indicator = np.array([form not in (VALUE, *CURVES) for _, form in terms], dtype=bool)
    is_few = counts.diagonal() < _TO_BE_A_RULE * least
    may_be_empty = ~(np.outer(is_few, is_indicator & (names == target)))
    may_be_empty &= may_be_empty.T
    is_small = (counts < least) & ((counts > 0) | ~may_be_empty) & (names[:, None] != names)
    ranges = {(i, j): (0.0, full * typical[i] * typical[j]) for i, j in np.argwhere(is_small).tolist()}

    # A column's indicators, taken from a term's own total, leave a cell that no product stands for.
    columns = {name: np.flatnonzero(is_indicator & (names == name)) for name in dict.fromkeys(names[is_indicator])}
    for name, indicators in columns.items():
        is_shown = ~is_small[:, indicators]
        left = counts.diagonal() - (counts[:, indicators] * is_shown).sum(axis=1)
        is_left = (members @ shares) - ((members * shares) @ matrix[indicators].T * is_shown).sum(axis=1) > 1e-9
        is_exposed = (
            (left < least) & (is_left | ~may_be_empty[:, indicators[0]]) & is_shown.any(axis=1) & (names != name)
        )
        for i in np.flatnonzero(is_exposed).tolist():
            shown = indicators[is_shown[i]]
            j = int(shown[counts[i, shown].argmax()])
            if_empty = products[i, j] + matrix[i] @ shares - products[i, shown].sum()
            ranges[i, j] = ranges[j, i] = ranges.get((i, j), (if_empty, if_empty - full * typical[i]))
    # And so do two columns' indicators together.
    rest = np.array([~members[indicators].any(axis=0) for indicators in columns.values()], dtype=np.float32)
    rest, blocks = rest.reshape(len(columns), len(shares)), list(columns.values())
    in_neither = (rest * shares) @ rest.T
    n_in_neither = rest[:, patients.one_row_each()] @ rest[:, patients.one_row_each()].T
    for a, b in np.argwhere(np.triu((in_neither > 0) & (n_in_neither < least), 1)).tolist():
        cells = list(product(blocks[a].tolist(), blocks[b].tolist()))
        if not any(cell in ranges for cell in cells):
            i, j = max(cells, key=counts.__getitem__)
            if_empty = products[i, j] - in_neither[a, b]
            ranges[i, j] = ranges[j, i] = (if_empty, if_empty + full)
    return {place: (_short(empty), _short(filled)) for place, (empty, filled) in ranges.items()}


def _short(value: float) -> float:
    return rounded(value, _DIGITS)
