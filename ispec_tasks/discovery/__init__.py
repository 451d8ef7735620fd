"""Learning the graph from several sites: independence tests, FCI, the score search, knowledge and shifts."""
