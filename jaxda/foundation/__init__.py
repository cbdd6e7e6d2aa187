"""Array checks, dtypes, status, devices, random numbers and safe files: what all else uses."""
