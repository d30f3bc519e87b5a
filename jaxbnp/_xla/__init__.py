"""What is written for the compiler. Each function equals a plain one that its docstring names.

A figure here is the time of some work with the plain function over its time with ours, on a CPU
in float64. `python -m benchmarks.tricks` measures them all.
"""
