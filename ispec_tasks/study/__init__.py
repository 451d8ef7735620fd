"""The study file: its typed schema, and reading it with overrides."""
