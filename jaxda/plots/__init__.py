"""Figures. Each function returns a Matplotlib `Figure`, and none touches pyplot's state."""

from . import health as health
from .runs import comparison, fields, rank_histogram, run, tuning_path

__all__ = ["comparison", "fields", "rank_histogram", "run", "tuning_path"]
