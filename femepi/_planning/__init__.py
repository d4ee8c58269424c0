"""The best plan, the plans that users hand in, and the rules that they are compared with."""
