"""A file for each process, and a file for each job that all of them do.

`Law` is what the kernels need. `Sampler` adds the user's drawing calls, `Prior` the parameters
and the table of constructions, and `Process` the rest.
"""
