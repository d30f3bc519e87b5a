"""The mixture kernel's moves for conjugate likelihoods, in which no item waits for another."""
