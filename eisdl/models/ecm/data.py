"""The data module of synthetic spectra."""

import numpy as np
import torch

from eisdl.augment.references import References
from eisdl.augment.synthetic import Generator, Samples
from eisdl.training.data import Batch, TensorBatches


class SyntheticSpectra(TensorBatches):
    """Batches of `real`, `imag` and `parameters`. Each set has a random stream of its own."""

    def __init__(
        self, generator: Generator, references: References, batch_size: int, seed: int
    ) -> None:
        counts = generator.train, generator.validation, generator.test
        streams = np.random.default_rng(seed).spawn(len(counts))
        self.training_set, self.validation_set, self.test_set = (
            generator.draw(references, count, rng)
            for count, rng in zip(counts, streams, strict=True)
        )
        super().__init__(_batch(self.training_set), _batch(self.validation_set), batch_size, seed)


def _batch(samples: Samples) -> Batch:
    z = samples.z_ohm
    arrays = {"real": z.real, "imag": z.imag, "parameters": samples.parameters}
    return {name: torch.tensor(array, dtype=torch.float32) for name, array in arrays.items()}
