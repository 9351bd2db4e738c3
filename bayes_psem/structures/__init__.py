"""Correlation in time, in space or on a tree, one definition each."""

from bayes_psem.structures.base import Structure

__all__ = ["Structure"]
