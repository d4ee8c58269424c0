"""Studies: a model, a domain and a question, joined and read from files."""
