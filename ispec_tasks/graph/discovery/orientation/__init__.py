"""From what a search found, and what the user knows, to the marks on a legal graph."""
