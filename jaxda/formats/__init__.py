"""A file for each format of ensembles and of observations."""
