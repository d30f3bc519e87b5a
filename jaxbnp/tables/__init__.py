"""From a user's table to arrays of numbers and back. Nothing here knows of models."""
