"""What a fit can be asked: labels, densities, conditionals and the summary."""
