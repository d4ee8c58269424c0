"""Study files, saved results and fits, and their versions."""
