"""Splitting and merging clusters, with a proposal for each kind of target."""
