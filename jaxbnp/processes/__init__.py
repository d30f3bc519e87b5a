"""A file for each process, the class that they extend, and the posterior."""
