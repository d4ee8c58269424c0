"""Weak forms, linear solves, IMEX steps with their adjoint, and generated kernels."""
