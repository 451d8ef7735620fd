"""Moved to ispec_tasks.evaluation."""
