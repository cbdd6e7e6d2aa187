"""The fields of a state, and reading the members that hold them."""
