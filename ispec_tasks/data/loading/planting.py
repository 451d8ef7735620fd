"""For experiments: a habit that is simulated from the outcome and added to real data."""

import hashlib
from dataclasses import replace

import numpy as np
import pandas as pd

from ispec_tasks.common import InputError, listed, require_known
from ispec_tasks.data.frames import is_category
from ispec_tasks.data.loading.stays import Stays
from ispec_tasks.data.reading import Problems
from ispec_tasks.stats import Floats


def with_planted(stays: Stays, problems: Problems) -> Stays:
    """Each effect is added, in its column's own unit, where the planted variable is 1."""
    study, values, features = stays.study, dict(stays.values), dict(stays.features)
    for name in study.planted:
        effects = study.planted_effects.get(name, {})
        numbers = [other for other in values if not is_category(values[other])]
        require_known(effects, numbers, where=f"'planted_effects.{name}'", what="numeric feature")
        values[name], features[name] = _plant(name, stays), study.define(name)
        values |= {other: values[other] + effect * values[name] for other, effect in effects.items()}
        problems.warn(f"'{name}' is planted: it was simulated from the outcome, and is not a measurement.")
        if effects:
            problems.warn(f"The planted '{name}' was made to move {listed(effects)}, which are otherwise real.")
    return replace(stays, values=values, features=features)


def _plant(name: str, stays: Stays) -> Floats:
    """1 or 0, with the stated chances at the named sites and even chances elsewhere."""
    if stays.outcomes is None or stays.sites is None:
        return np.full(len(stays), np.nan)
    if not stays.is_binary:
        raise InputError(f"'planted.{name}' needs a binary target. Remove it.")
    by_site = stays.study.planted[name]
    require_known(by_site, stays.sites.categories, where=f"'planted.{name}'", what="site")
    chances = np.full(len(stays), 0.5)
    for site, stated in by_site.items():
        here = stays.sites == site
        chances[here] = np.where(stays.outcomes[here] == 1, stated.event, stated.no_event)
    keys = pd.DataFrame({"key": stays.rows if stays.stay_ids is None else stays.stay_ids})
    return (keyed_uniforms(keys, f"{name} {stays.study.seed}") < chances).astype(float)


def keyed_uniforms(values: pd.DataFrame, key: str) -> Floats:
    """A number from 0 to 1 for each row that depends on the row and the key alone, on any machine."""
    rows = ("\x1f".join(map(str, row)).encode() for row in values.itertuples(index=False))
    secret = hashlib.sha256(key.encode()).digest()
    digests = b"".join(hashlib.blake2b(row, key=secret, digest_size=8).digest() for row in rows)
    return np.asarray(np.frombuffer(digests, dtype="<u8") / 2.0**64)
