"""Likelihoods with their bases, and how each reads a table."""
