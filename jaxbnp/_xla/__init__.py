"""What is written for the compiler: each function stands for a plain one, but is quicker.

A *gain* is the time of some work with the plain function, over its time with ours, on a CPU.
`python -m benchmarks.tricks` measures them. A trick that gains nothing should go.
"""
