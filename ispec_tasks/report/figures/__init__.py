"""Plots and pictures. Only these import Matplotlib."""
