"""One offline page about a result."""
