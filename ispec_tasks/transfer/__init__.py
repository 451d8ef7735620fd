"""Taking a model to a hospital that had no part in training: check, adapt and pool."""
