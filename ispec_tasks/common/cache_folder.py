"""Where patients' rows lie while ispec works on them."""

from __future__ import annotations

from pathlib import Path

from ispec_tasks.common.files import private_folder
from ispec_tasks.common.home import home, private_home


def cache_folder() -> Path:
    return home() / "cache"


def private_cache_folder() -> Path:
    """Made if need be, for its owner alone."""
    private_home()
    return private_folder(cache_folder())
