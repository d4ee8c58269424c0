"""One plan for many scenarios: which they are, who runs them, and how a plan fares in them."""
