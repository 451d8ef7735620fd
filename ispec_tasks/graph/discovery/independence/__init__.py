"""Are two variables linked once others are known? The tests, and the covariances that they are read from."""
