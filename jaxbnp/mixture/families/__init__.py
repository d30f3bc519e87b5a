"""Conjugate families on the device: sufficient statistics, marginal likelihoods and hyperpriors."""
