"""One analysis of named fields: screen, observe, solve, apply and report."""
