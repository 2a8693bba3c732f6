"""A result, its files and its checkpoint."""
