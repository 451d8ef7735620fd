"""The stable estimand when all that is known of the graph is which columns the habits reach.

    unmoved (V) --> outcome (Y) --> habit (M) --> reached (D)
                        '---------------------------^

A site may set M as it likes, so M's own factor is left out of the joint distribution:

    P(Y | do(M), V, D) ∝ P(Y | V) P(D | Y, V, M)

That holds if M does not cause Y, and M and D share no hidden cause once Y and V are given. P(Y | V) alone needs
only the first of the two.

>>> print(adjust_for("died", habits={"dose"}, unmoved={"age"}, reached={"pressure"}))
P(died | do(dose), age, pressure) ∝ P(died | age) P(pressure | died, age, dose)
"""

from collections.abc import Collection

from ispec_tasks.graph.identification.estimand import Estimand
from ispec_tasks.graph.identification.formula import Conditional, Product


def adjust_for(
    target: str,
    habits: Collection[str],
    unmoved: Collection[str],
    reached: Collection[str] = (),
    *,
    as_ratio: bool = False,
) -> Estimand:
    """A habit that is among the `unmoved` is an ordinary input, which is right if it only causes the outcome.

    With `as_ratio`, P(D | Y, V, M) is written P(Y | V, M, D) / P(Y | V, M): three fits however large D is.
    """
    mutable, given = frozenset(habits), frozenset(unmoved)
    formula = Product.of(Conditional(target, given))
    known = given | mutable
    if as_ratio and reached:
        formula *= Product.of(Conditional(target, known.union(reached))) / Product.of(Conditional(target, known))
    else:
        for name in sorted(reached):
            formula *= Product.of(Conditional(name, known | {target}))
            known |= {name}
    return Estimand(target, formula, mutable, given.union(reached) - mutable)
