"""A model for a hospital that has only a database: one SELECT, the same model as a folder, and test cases."""

from ispec_tasks.exporting.folder import export
