"""Minimising one reduced objective, within bounds and constraints."""
