"""A model as MLflow logs and serves it."""
