"""From a table to a cohort. Each folder here imports only those before it: reading, cohort, quality, loading."""
