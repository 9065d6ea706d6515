"""One local step of each method, and the inner solvers."""
