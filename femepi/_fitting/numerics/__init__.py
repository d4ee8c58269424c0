"""Losses, the optimiser and the bootstrap. They know predictions, and no study."""
