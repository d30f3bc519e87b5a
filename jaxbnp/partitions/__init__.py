"""The law of ties: one interface in `law.py`, and an implementation for each family."""
