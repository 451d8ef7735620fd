"""The compiled kernel, or None where ispec was installed without a compiler."""

from __future__ import annotations

import importlib
from typing import Any

try:
    kernel: Any = importlib.import_module("ispec_tasks.graph.discovery._kernel")
except ImportError:
    kernel = None
