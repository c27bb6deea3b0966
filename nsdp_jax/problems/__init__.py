"""Ready-made problems. Each builder returns an `Instance`, which `solve(*instance)` runs."""

from ._closed_loop import ClosedLoop
from ._correlation import nearest_correlation
from ._instance import Instance
from ._output_feedback import closed_loop, draw_starts, h2_output_feedback, hinf_output_feedback
from ._sdpa import read_sdpa, write_sdpa
from ._truss import truss_buckling

__all__ = [
    "ClosedLoop",
    "Instance",
    "closed_loop",
    "draw_starts",
    "h2_output_feedback",
    "hinf_output_feedback",
    "nearest_correlation",
    "read_sdpa",
    "truss_buckling",
    "write_sdpa",
]
