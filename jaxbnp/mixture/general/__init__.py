"""The kernel for any likelihood, over any base that has a density."""
