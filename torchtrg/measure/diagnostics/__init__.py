"""The checks of observables. Those of a run itself are in `schemes/protocol/diagnostics.py`."""
