"""The name under which `Job` finds the eigenvalues."""

from .spectra import eigenvalues as eigenvalues
