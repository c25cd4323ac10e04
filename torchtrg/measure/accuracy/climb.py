"""`Trial`, at the path of earlier releases."""

from torchtrg.measure.accuracy.trials import Trial as Trial
