"""The order of an analysis, up to the point where it can be applied."""

import dataclasses

import jax

from ..files.workers import Workers
from . import stages
from .cross_validation import cross_validate
from .plan import Plan
from .replace_failed import checked_members
from .stages import SolvedAnalysis


def solve_analysis(plan: Plan, workers: Workers) -> SolvedAnalysis:
    reader = checked_members(plan, stages.read_members(plan, workers), workers)
    survey = stages.survey_state(plan, reader, workers)
    comparison = stages.compare(plan, survey.reader, workers, needs_errors=True)
    scores = None
    if plan.options.cross_validate:
        scores = cross_validate(plan, survey, comparison, workers)
        with jax.enable_x64(True):
            plan = stages.with_radius(plan, scores["best_radius"])
    analysis = stages.solve(plan, survey, comparison, workers)
    return dataclasses.replace(analysis, cross_validation=scores)
