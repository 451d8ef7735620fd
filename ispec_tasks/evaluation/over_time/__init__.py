"""Evaluation that knows about time: forward validation, and the following of a saved model."""
