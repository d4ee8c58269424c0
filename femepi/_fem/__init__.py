"""The weak forms, their operators, the schemes, and a step with its tangent and adjoint."""
