"""Tensors, drift and borders that are constant in time."""
