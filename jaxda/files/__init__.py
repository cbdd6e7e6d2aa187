"""Working on files: the memory budget, workers, scratch space and safe outputs."""
