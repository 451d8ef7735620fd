"""Fitting an estimand, choosing one by validation, the scikit-learn estimators and model folders."""
