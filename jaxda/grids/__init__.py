"""Where each value of a file is: positions, heights, masks and units, and the source of each."""
