"""Scores tracks against truth."""

from spaam_core.evaluation.scores import Scores, evaluate

__all__ = ["Scores", "evaluate"]
