"""The doors: users' numbers, limits and files, checked once."""
