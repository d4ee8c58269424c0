"""A study's optimality system, derived symbolically and written out for people to read."""
