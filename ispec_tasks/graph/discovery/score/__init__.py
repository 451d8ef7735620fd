"""The score search: look for the graph that explains the data best with the fewest edges."""
