"""Decision trees as plain arrays, which need no library to predict and outlive its versions."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ispec_tasks.stats import Floats, Integers, Mask

Node = dict[str, Any]  # as LightGBM dumps it
SIDES = ("left_child", "right_child")
TREE_ARRAYS = {"roots": np.intp, "column": np.intp, "threshold": float, "left": np.intp, "value": float}

_CELLS_PER_CHUNK = 100_000  # rows times trees, which then stay in the processor's cache
_SMALL_TREE = 64  # nodes


@dataclass(frozen=True, eq=False)
class Trees:
    """All nodes in one list. A branch's children are `left` and the node after. A leaf is its own left."""

    roots: Integers
    column: Integers
    threshold: Floats  # a larger value goes right
    left: Integers
    value: Floats

    @classmethod
    def of(cls, tops: Iterable[Node], value_shape: tuple[int, ...] = ()) -> Trees:
        """From nested nodes."""
        roots, column, threshold, value = [], [], [], []
        left: list[int] = []
        nothing = np.zeros(value_shape)
        for top in tops:
            root, nodes = len(left), [top]
            roots.append(root)
            for node in nodes:  # which grows, level by level
                left.append(root + len(nodes) if "left_child" in node else len(left))
                column.append(node.get("split_feature", 0))
                threshold.append(node.get("threshold", 0.0))
                value.append(node.get("leaf_value", nothing))
                nodes += [node[side] for side in SIDES if side in node]
        return cls.from_arrays([roots, column, threshold, left, np.reshape(value, (-1, *value_shape))])

    @classmethod
    def from_arrays(cls, arrays: Iterable[Any]) -> Trees:
        """In the order of `TREE_ARRAYS`."""
        return cls(*map(np.asarray, arrays, TREE_ARRAYS.values()))

    def __call__(self, inputs: Floats) -> Floats:
        """For each row, the sum of the leaves that it reaches."""
        total = np.zeros((len(inputs), *self.value.shape[1:]))
        if not len(self.roots):
            return total
        are_small = len(self.left) <= _SMALL_TREE * len(self.roots)
        find_leaves = self._choose_upwards if are_small else self._walk_down
        step = max(1, _CELLS_PER_CHUNK // len(self.roots))
        for start in range(0, len(inputs), step):
            leaves = find_leaves(inputs[start : start + step])
            total[start : start + step] = self.value.take(leaves, axis=0).sum(axis=1)
        return total

    def _walk_down(self, rows: Floats) -> Integers:
        """Rows by trees: the leaves that they reach."""
        cells = rows.ravel()
        offsets = np.arange(len(rows))[:, None] * rows.shape[1]
        nodes = np.broadcast_to(self.roots, (len(rows), len(self.roots)))
        while (is_branch := self._is_branch.take(nodes)).any():
            goes_right = cells.take(offsets + self.column.take(nodes)) > self.threshold.take(nodes)
            nodes = self.left.take(nodes) + (goes_right & is_branch)
        return nodes

    def _choose_upwards(self, rows: Floats) -> Integers:
        """The same, by letting every branch choose between its children's leaves.

        That is more arithmetic than a walk, but it runs along whole columns, and so is several times quicker.
        """
        columns = np.ascontiguousarray(rows.T)
        n_nodes = len(self.left)
        leaves = np.arange(n_nodes, dtype=np.min_scalar_type(n_nodes))[:, None].repeat(len(rows), axis=1)
        for branches in reversed(self._levels):
            goes_right = columns[self.column[branches]] > self.threshold[branches, None]
            left = leaves[self.left[branches]]
            right = leaves[self.left[branches] + 1]
            leaves[branches] = left + goes_right * (right - left)
        return np.ascontiguousarray(leaves[self.roots].T)

    @cached_property
    def _is_branch(self) -> Mask:
        return np.asarray(self.left != np.arange(len(self.left)))

    @cached_property
    def _levels(self) -> list[Integers]:
        """The branches at each depth."""
        levels, nodes = [], self.roots
        while len(branches := nodes[self._is_branch[nodes]]):
            levels.append(branches)
            nodes = np.union1d(self.left[branches], self.left[branches] + 1)
        return levels

    def require_sound(self, n_inputs: int) -> None:
        """Raises ValueError unless every walk ends at a leaf."""
        n_nodes = len(self.left)
        is_whole = len(self.column) == len(self.threshold) == len(self.value) == n_nodes
        is_ordered = ~self._is_branch | ((self.left > np.arange(n_nodes)) & (self.left + 1 < n_nodes))
        has_roots = ((self.roots >= 0) & (self.roots < n_nodes)).all()
        has_columns = ((self.column >= 0) & (self.column < n_inputs)).all()
        if not (is_whole and has_roots and has_columns and is_ordered.all()):
            raise ValueError("a tree points outside itself")


def tops_of(booster: Any) -> list[Node]:
    """The trees of a LightGBM booster."""
    return [tree["tree_structure"] for tree in booster.dump_model()["tree_info"]]
