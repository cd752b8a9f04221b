"""Input validation: users' numbers and files, and the limits on their size."""
