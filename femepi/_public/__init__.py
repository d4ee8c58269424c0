"""The public classes: documented, thin, and imported by nothing below."""
