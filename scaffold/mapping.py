"""The released path of `scaffold.batch`."""

from .batch import Inputs, Job, Placement, Plan, Row

__all__ = ["Inputs", "Job", "Placement", "Plan", "Row"]
