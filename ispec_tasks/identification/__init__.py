"""Which distributions are stable: the spec, Theorem 30, CIDP, estimands, the search and its advice."""
