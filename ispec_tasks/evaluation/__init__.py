"""Does stability pay? Baselines, protocols, metrics with intervals, the stress test and the gate."""
