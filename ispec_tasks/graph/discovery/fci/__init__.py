"""FCI: start with every pair joined, and remove each edge that some other variables explain away."""
