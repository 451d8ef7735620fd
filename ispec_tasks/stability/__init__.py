"""The graph proposes, and the sites test: candidates, their checks, and the assurance of the one that wins."""
