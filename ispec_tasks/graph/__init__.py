"""Causal graphs: PAGs, the graphs that they stand for, separation, legality and file formats."""
