"""Whole studies: scans with their files, error estimates, comparisons and plots."""

from torchtrg.studies.compare import compare
from torchtrg.studies.files.results import Results, read_results
from torchtrg.studies.plots import plot
from torchtrg.studies.scan import scan
from torchtrg.studies.study import Study
from torchtrg.studies.tower import plot_spectrum
from torchtrg.studies.uncertainty import estimate

__all__ = [
    "Results",
    "Study",
    "compare",
    "estimate",
    "plot",
    "plot_spectrum",
    "read_results",
    "scan",
]
