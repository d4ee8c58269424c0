"""Sweeps, convergence studies and reproductions."""
