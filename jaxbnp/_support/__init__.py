"""Plumbing with no mathematics in it: argument checks, files, memory and progress."""
