"""Study files: the simulated demo, and one for each public data set."""
