"""From an estimand and encoded rows to a predictor: the learners, their factors and the guard."""
