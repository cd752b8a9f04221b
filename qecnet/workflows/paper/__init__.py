"""Reproducing the paper: the runs that it takes, and its figures."""
