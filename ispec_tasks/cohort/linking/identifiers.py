"""Identifiers across sites: one system for all, or each site numbering its own stays and patients."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ispec_tasks.cells.labels import label_key
from ispec_tasks.common.errors import listed


def within_sites(ids: pa.Array, sites: pd.Series) -> pa.Array:
    """Identifiers that are equal only at the same site."""
    suffixes = pa.array([*map(label_key, sites.cat.categories), ""])
    codes = sites.cat.codes.to_numpy(dtype=int) % len(suffixes)  # -1, for no site, takes the last
    return pc.binary_join_element_wise(ids.cast(pa.string()), suffixes.take(codes), "\x1f")


def describe_shared_ids(patients: pd.Series, sites: pd.Series) -> Iterator[str]:
    """Some patients move between sites. When most of a site's seem to, their numbers probably just coincide."""
    visits = pd.DataFrame({"patient": patients, "site": sites}).dropna().drop_duplicates()
    shares = visits["patient"].duplicated(keep=False).groupby(visits["site"], observed=True).mean()
    if suspect := list(shares.index[shares > 0.5]):
        yield (
            f"Most patient ids at {listed(suspect, most=3)} occur at another site too, and were taken for the same "
            "people. Set 'data.ids' to 'per_site' if each site numbers its own, or to 'shared' if they are."
        )
