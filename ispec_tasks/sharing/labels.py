"""One category across sites that each read it by themselves.

A site that has only yes and no reads them as a flag, and one with a single word reads a checkbox. In one table with
the other sites' further levels, they would have stayed words.
"""

from collections.abc import Collection

import pandas as pd

from ispec_tasks.data.frames import as_category, is_category, match_labels
from ispec_tasks.data.loading import Inputs
from ispec_tasks.data.reading import flag_of


def as_labels(column: pd.Series, inputs: Inputs, known: Collection[str]) -> pd.Series:
    """As the `known` labels are spelt. `inputs` are the site's, and have the column under its name."""
    name = str(column.name)
    feature = inputs.features.get(name)
    if not is_category(column) and feature and feature.ticked and feature.recode:
        column = column.map({float(code): word for word, code in feature.recode.items() if code == "1"})
    elif not is_category(column) and name in inputs.flags:
        words = {flag_of(label): label for label in sorted(known)}
        column = column.map({0.0: words.get(0, "no"), 1.0: words.get(1, "yes")})
    return match_labels(as_category(column), known)
