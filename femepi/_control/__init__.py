"""Controls, the reduced objective, constraints and optimisers."""
