"""Many roots: one scaffold over many inputs, in this process or on a Dask cluster. Start with `Runtime.map`."""

from .inputs import Inputs
from .job import Job, Placement
from .plan import Plan, Row

__all__ = ["Inputs", "Job", "Placement", "Plan", "Row"]
