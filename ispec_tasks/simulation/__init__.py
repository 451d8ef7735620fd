"""Simulated data whose true causes are known."""
