"""Code generation, factors and threads. It knows arrays and programs, and no epidemics."""
