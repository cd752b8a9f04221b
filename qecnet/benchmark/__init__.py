"""Speed, accuracy and memory of the gradient, against other solvers in the same run."""
