"""Kept until tracking imports `Rows` from data.loading."""

from ispec_tasks.data.loading import Rows

__all__ = ["Rows"]
