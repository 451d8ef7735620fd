"""Fitted factors and projections on disk, without pickle."""
