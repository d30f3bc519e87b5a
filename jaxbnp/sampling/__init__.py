"""What every process and posterior shares: shapes, batches, and the drawing calls.

`Law` is what the kernels need. `Sampler` adds the user's drawing calls, and `Prior` the parameters
and the table of constructions. `moments`, `ties` and `latent` hold a process's other calls.
"""
