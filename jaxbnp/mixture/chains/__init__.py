"""Running chains, and what is kept of them."""
