"""How good a trained ECM model is."""

import numpy as np
import pandas as pd
import torch

from eisdl.circuits.physics_loss import OFF, ArcShares
from eisdl.circuits.points import Points
from eisdl.fitting.batch import fit_all
from eisdl.models.ecm.model import EcmModel
from eisdl.spectra import Floats, Spectra, residual_pct

# The multi-start fit that the network is compared with runs on no more spectra than this.
_MOST_FITTED = 1000


def network_scores(
    prefix: str, model: EcmModel, spectra: Spectra, truth: Floats | None = None
) -> dict[str, float]:
    """The network alone: spectrum errors and, where known, median parameter errors."""
    parameters, z = model.parameters(spectra), spectra.z_ohm
    z_fit = model.circuit.impedance(parameters, spectra.frequency_hz)
    relative = np.nanmean(np.abs(z_fit - z) / np.abs(z), axis=1)
    scores = {
        "residual_pct": residual_pct(z_fit, z).mean(),
        "median_residual_pct": np.median(residual_pct(z_fit, z)),
        "relative_error_pct": 100 * relative.mean(),
    }
    if truth is not None:
        errors = 100 * np.median(np.abs(parameters / truth - 1), axis=0)
        scores["parameter_error_pct"] = errors.mean()
        if prefix == "test":
            names = model.circuit.parameter_names
            scores |= {f"{name}_error_pct": e for name, e in zip(names, errors, strict=True)}
    return {f"{prefix}_{name}": float(value) for name, value in scores.items()}


def held_out_scores(model: EcmModel, test: Spectra) -> tuple[pd.DataFrame, dict[str, float]]:
    """The refined predictions, and the network's scores beside those of the best fit."""
    columns = [f"{name}_true" for name in model.circuit.parameter_names]
    numbers = test.labels.select_dtypes("number")
    labelled = {name for name in numbers if str(name).endswith("_true")} == set(columns)
    truth = numbers[columns].to_numpy(float) if labelled else None
    table = model.table(test)
    some = test[:: -(-len(test) // _MOST_FITTED)]
    best = fit_all(some, model.circuit, model.network.limits, "modulus", model.prior)
    best_pct = float(np.nanmedian(best.residual_pct))
    alone_pct = network_scores("some", model, some)["some_median_residual_pct"]
    return table, network_scores("test", model, test, truth) | {
        "test_refined_residual_pct": table["residual_pct"].mean(),
        "test_best_fit_residual_pct": float(np.nanmean(best.residual_pct)),
        "test_refined_median_residual_pct": table["residual_pct"].median(),
        "test_best_fit_median_residual_pct": best_pct,
        "test_median_excess_pct": 100 * (alone_pct / max(best_pct, 1e-12) - 1),
        "test_anomaly_pct": 100 * table["anomaly"].mean(),
        "test_spectra": len(test),
    }


def arc_shares(model: EcmModel, spectra: Spectra) -> pd.DataFrame:
    """Each arc's median share of |Z| in the network's answers, and whether it is in use."""
    measure = ArcShares(model.circuit)
    shares = np.zeros(0)
    if measure.names:
        some = spectra[:: -(-len(spectra) // _MOST_FITTED)]
        z = torch.tensor(some.on_grid(model.grid_hz))
        points = Points.on_grid(torch.tensor(model.grid_hz), z.real, z.imag)
        shares = np.median(measure(torch.tensor(model.parameters(some)), points).numpy(), axis=0)
    return pd.DataFrame(
        {"part": measure.names, "share of |Z|, %": 100 * shares, "in use": shares > OFF}
    )
