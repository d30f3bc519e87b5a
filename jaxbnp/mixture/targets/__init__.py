"""The two things that a move can see: conjugate families, and any likelihood."""
