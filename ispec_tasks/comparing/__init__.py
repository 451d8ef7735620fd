"""Several studies on the same folds, or several models on the same rows."""
