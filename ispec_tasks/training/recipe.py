"""Kept until execution/precheck.py imports these from stability.settings."""

from ispec_tasks.stability.settings import read_graph, require_protectable

__all__ = ["read_graph", "require_protectable"]
