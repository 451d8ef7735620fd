"""causal-learn's independence tests and its FCI, behind our interfaces. It is imported late, being slow."""

import contextlib
import io
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ispec_tasks.common import InputError
from ispec_tasks.data.cohort import EncodedCohort
from ispec_tasks.graph import MarkedGraph, read_general_graph
from ispec_tasks.graph.discovery.sampling import subsample
from ispec_tasks.stats import Floats

PValueFunction = Callable[[str, str, Sequence[str]], float]

_MAX_ROWS = {"kci": 500, "chisq": 50_000, "gsq": 50_000}  # a kernel's cost is cubic in its rows
_MAX_KERNEL_VARIABLES = 30  # more would take hours
_BINS = 4  # more would leave most cells of a table empty


def causal_learn_test(name: str, data: EncodedCohort, nodes: Sequence[str]) -> tuple[PValueFunction, list[str]]:
    """The test of this name, and notes on how the data were changed for it."""
    from causallearn.utils.cit import CIT

    if name == "kci" and len(nodes) > _MAX_KERNEL_VARIABLES:
        raise InputError(
            f"The kernel test would take hours on {len(nodes)} variables; its limit is {_MAX_KERNEL_VARIABLES}. "
            "Use fewer features, or the default test."
        )
    notes = []
    sample = subsample(data, _MAX_ROWS.get(name, data.n_rows))
    if sample.n_rows < data.n_rows:
        notes.append(f"The {name} test is slow, so it ran on a subsample of {sample.n_rows:,} of {data.n_rows:,} rows.")
    counts_cells = name in ("chisq", "gsq")
    if counts_cells and any(variable.n_classes == 0 for variable in data.variables.values()):
        notes.append(f"For the {name} test, continuous columns were cut into {_BINS} equal groups.")
    if not counts_cells and any(variable.n_classes > 2 for variable in data.variables.values()):
        notes.append(f"The {name} test read categories with more than two levels as numbers.")
    columns = {node: _binned(sample, node) if counts_cells else sample.columns[node] for node in nodes}
    varying = [node for node in nodes if np.ptp(columns[node]) > 0]
    library_test = CIT(np.column_stack([columns[node] for node in varying]), name) if len(varying) > 1 else None

    def p_value(x: str, y: str, given: Sequence[str]) -> float:
        if library_test is None or x not in varying or y not in varying:
            return 1.0
        others = [varying.index(column) for column in given if column in varying]
        try:
            return float(np.nan_to_num(library_test(varying.index(x), varying.index(y), others), nan=1.0))
        except ValueError as error:
            raise InputError(f"The {name} test failed on '{x}' and '{y}': {error} Use the default test.") from None

    return p_value, notes


def _binned(data: EncodedCohort, name: str) -> Floats:
    values = data.columns[name]
    if data.variables[name].n_classes:
        return values
    return np.searchsorted(np.quantile(values, np.arange(1, _BINS) / _BINS), values).astype(float)


def causal_learn_fci(test: PValueFunction, names: Sequence[str], *, alpha: float, depth: int | None) -> MarkedGraph:
    """Its graph as it comes, legal or not. It gets no knowledge, because knowledge makes it add tails."""
    from causallearn.search.ConstraintBased.FCI import fci
    from causallearn.utils.cit import CIT_Base, register_ci_test

    class Adapter(CIT_Base):  # type: ignore[misc]
        method = "ispec"

        def __call__(self, x: int, y: int, given: Any = None) -> float:
            return test(names[x], names[y], [names[other] for other in given or ()])

    register_ci_test("ispec", Adapter)
    placeholder = np.zeros((len(names), len(names)))  # the test holds the data; only the shape is read
    depth = -1 if depth is None else depth
    with contextlib.redirect_stdout(io.StringIO()):
        graph, _ = fci(placeholder, "ispec", alpha, depth, show_progress=False, node_names=list(names))
    return read_general_graph(graph)
