"""The data module of synthetic spectra."""

import numpy as np
import torch

from eisdl.augment.references import References
from eisdl.augment.resample import as_measured
from eisdl.augment.synthetic import Generator, Samples
from eisdl.circuits.points import Points
from eisdl.fitting.problem import Penalty, Problem
from eisdl.spectra import Spectra
from eisdl.training.data import Batch, TensorBatches


class SyntheticSpectra(TensorBatches):
    """Batches of `real`, `imag`, `parameters` and `reference`, with `sweep_*` if the references
    have sweeps of their own, and `prior_*` if they have a prior. Each set has a random
    stream of its own.
    """

    def __init__(
        self, generator: Generator, references: References, batch_size: int, seed: int
    ) -> None:
        counts = generator.train, generator.validation, generator.test
        streams = np.random.default_rng(seed).spawn(len(counts))
        self.training_set, self.validation_set, self.test_set = (
            generator.draw(references, count, rng)
            for count, rng in zip(counts, streams, strict=True)
        )
        train = _batch(references, self.training_set, streams[0])
        valid = _batch(references, self.validation_set, streams[1])
        super().__init__(train, valid, batch_size, seed)


def sweeps_of(batch: Batch) -> Points | None:
    keys = [f"sweep_{name}" for name in Points._fields]
    return Points(*(batch[key] for key in keys)) if keys[0] in batch else None


def prior_penalty(references: References, spectra: Spectra) -> Penalty | None:
    if references.prior is None:
        return None
    problem = Problem.of(references.circuit, spectra, references.limits, "modulus")
    return references.prior.on(problem).penalty


def _batch(references: References, samples: Samples, rng: np.random.Generator) -> Batch:
    z, batch = samples.z_ohm, {"reference": torch.tensor(samples.reference)}
    if references.sweeps is None:
        measured = Spectra.from_arrays(references.grid_hz, z)
    else:
        measured = as_measured(references, samples, rng)
        z = measured.on_grid(references.grid_hz)
        for name, array in Points.of(measured)._asdict().items():
            batch[f"sweep_{name}"] = torch.from_numpy(array)
    arrays = {"real": z.real, "imag": z.imag, "parameters": samples.parameters}
    if (penalty := prior_penalty(references, measured)) is not None:
        arrays |= {"prior_targets": penalty.targets, "prior_power": penalty.power}
    return batch | {name: torch.tensor(x, dtype=torch.float32) for name, x in arrays.items()}
