"""From readings to features: which summaries to make, and the families that they form."""
