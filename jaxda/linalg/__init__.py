"""Solves, matrix roots and searches, with their derivative rules."""
