"""A finished model: what it holds, how it reads and scores new rows, its reasons and its card."""
