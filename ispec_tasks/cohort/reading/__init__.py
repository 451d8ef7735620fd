"""Files as hospitals export them, read into typed columns."""
