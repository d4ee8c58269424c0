"""Movement whose coefficients change during a run."""
