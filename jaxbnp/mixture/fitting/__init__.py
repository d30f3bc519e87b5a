"""From a table to a fitted mixture, in one call."""
