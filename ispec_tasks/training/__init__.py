"""What a model is trained from, and the steps of the paper's Algorithm 1."""
