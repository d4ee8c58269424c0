"""The time grid: where its segments end, and how long their steps are."""
