"""The numerical parts of fitting, the bootstrap and R0."""
