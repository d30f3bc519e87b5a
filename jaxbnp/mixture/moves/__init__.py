"""Markov moves. Each is a function from `(stream, state, target)` to `(state, info)`."""
