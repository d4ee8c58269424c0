"""The numerical section of each published paper, computed afresh."""
