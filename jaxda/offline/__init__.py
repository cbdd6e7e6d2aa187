"""Observe, solve and apply on files: a window at a time, within a budget, on any workers."""
