"""What every room shares: errors, checks, names, progress, memory and workers."""
