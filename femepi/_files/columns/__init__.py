"""What the columns and rows of a table mean: people, totals and times."""
