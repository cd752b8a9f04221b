"""The pages of the site: the manual, the gallery and the reference."""
