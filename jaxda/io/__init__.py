"""Ensembles and observations in files, and stored runs and filters."""

from ..settings.options import Options
from ..settings.stored_filter import load_filter, save_filter
from .dataset import analyse_dataset
from .files import analyse_files, read_observations
from .result import DatasetAnalysis
from .stored_run import load_run, save_run

__all__ = [
    "DatasetAnalysis",
    "Options",
    "analyse_dataset",
    "analyse_files",
    "load_filter",
    "load_run",
    "read_observations",
    "save_filter",
    "save_run",
]
