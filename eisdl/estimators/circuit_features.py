"""A circuit's fitted parameters as features for scikit-learn."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from eisdl.circuits.circuit import Circuit
from eisdl.errors import EisdlError, require_type
from eisdl.estimators.arguments import TakesSpectra, as_spectra
from eisdl.fitting.batch import fit_all
from eisdl.fitting.fit import check_names, parse_circuits
from eisdl.fitting.problem import Bounds, check_weighting
from eisdl.fitting.results import CAUSES, warn_unconverged
from eisdl.fitting.selection import choose, learn_prior
from eisdl.fitting.stepwise import SearchSpace
from eisdl.spectra import Floats, Spectra


class CircuitFeatures(TransformerMixin, TakesSpectra):
    """Turns `Spectra` into (N, P) parameters. The options are those of `eisdl.fit`.

    `fit` alone chooses a "best" circuit and learns the prior, so a spectrum's features do not
    depend on the others that it is transformed with. `circuit_` is then the circuit's string.
    `log` gives the log10 of every parameter but the exponents.
    """

    def __init__(
        self,
        circuit: str | Circuit = "best",
        *,
        fixed: Mapping[str, float] | None = None,
        bounds: Bounds | None = None,
        weighting: str = "modulus",
        pool: bool = False,
        log: bool = False,
    ) -> None:
        self.circuit = circuit
        self.fixed = fixed
        self.bounds = bounds
        self.weighting = weighting
        self.pool = pool
        self.log = log

    def fit(self, X: Spectra, y: object = None) -> Self:
        spectra = as_spectra(X, "fit")
        require_type("fixed", self.fixed, Mapping, optional=True)
        require_type("bounds", self.bounds, Mapping, optional=True)
        check_weighting(self.weighting)
        search, own = parse_circuits(self.circuit)
        if search == "auto" or (not search and len(own) > 1):
            raise EisdlError("Features need one circuit for all spectra. Name one, or use best.")
        space = SearchSpace(own, bool(search), self.fixed or {}, self.bounds or {}, self.weighting)
        check_names(space)
        prior = None
        if search:
            circuit, limits, prior, _ = choose(spectra, space)
        else:
            circuit, limits = own[0], space.limits(own[0])
            if self.pool:
                prior = learn_prior(spectra, circuit, limits, self.weighting)
        self.circuit_, self._limits, self._prior = circuit.text, limits, prior
        return self

    def transform(self, X: Spectra) -> Floats:
        """A spectrum that cannot be fitted at all gets NaN."""
        check_is_fitted(self)
        spectra, circuit = as_spectra(X, "fit"), Circuit(self.circuit_)
        fits = fit_all(spectra, circuit, self._limits, self.weighting, self._prior)
        outcome = {"converged": fits.converged, "cause": np.array(list(CAUSES))[fits.cause]}
        warn_unconverged(pd.DataFrame({"spectrum": spectra.labels["spectrum"], **outcome}))
        if not self.log:
            return fits.parameters
        return np.where(circuit.is_exponent, fits.parameters, np.log10(fits.parameters))

    def get_feature_names_out(self, input_features: object = None) -> NDArray[Any]:
        check_is_fitted(self)
        circuit = Circuit(self.circuit_)
        pairs = zip(circuit.parameter_names, circuit.is_exponent, strict=True)
        names = [f"log10_{n}" if self.log and not exponent else n for n, exponent in pairs]
        return np.array(names, dtype=object)
