"""Which model each column gets, and its transform to a family's rows and back."""
