"""Every stored form of a fit, by name and by version."""
