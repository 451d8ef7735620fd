"""A model as a folder, in every released format."""
