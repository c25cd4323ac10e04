"""From a scheme's runs to physics: observables and spectra."""
