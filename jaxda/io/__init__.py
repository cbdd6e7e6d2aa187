"""Ensembles and observations in files, and stored runs and filters."""

from ..analysis.flat_observation import as_observation
from ..settings.options import Options
from ..settings.stored_filter import load_filter, save_filter
from .dataset import analyse_dataset
from .dataset_problem import DatasetProblem, dataset_problem
from .dataset_run import DatasetRun, assimilate_dataset
from .files import analyse_files, cross_validate, read_observations
from .result import DatasetAnalysis
from .stored_run import load_run, save_run

__all__ = [
    "DatasetAnalysis",
    "DatasetProblem",
    "DatasetRun",
    "Options",
    "analyse_dataset",
    "analyse_files",
    "as_observation",
    "assimilate_dataset",
    "cross_validate",
    "dataset_problem",
    "load_filter",
    "load_run",
    "read_observations",
    "save_filter",
    "save_run",
]
