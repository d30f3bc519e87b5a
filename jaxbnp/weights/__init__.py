"""A file for each construction: its draw, and beside it its variance.

All work on rows: a path is a row, and a parameter is a scalar or a column. Every construction
has the right mean, and Var P(A) = H(A) (1 - H(A)) E Σ wᵢ², so that sum is what judges it.
"""
