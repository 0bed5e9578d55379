"""A model that a user might add. It uses dropout and two schedulers, to make resuming hard."""

import os
import signal
from pathlib import Path

import lightning
import numpy as np
import torch
from torch import nn

from eisdl.reports.page import Page, new_figure
from eisdl.saving.model import Graph, Model
from eisdl.training.data import TensorBatches
from eisdl.training.run import Outcome
from eisdl.training.splits import hold_out

GRID_HZ = np.array([1.0, 10.0, 100.0])

# Tests set this to a function of the module, which is then called as each epoch starts.
on_epoch = None


class Network(nn.Module):
    def __init__(self, hidden, dropout=0.0):
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(6, hidden), nn.Tanh(), nn.Dropout(dropout), nn.Linear(hidden, 1)
        )

    def forward(self, z_real_ohm, z_imag_ohm):
        return (100 * self.layers(torch.cat([z_real_ohm - 1.3, z_imag_ohm], dim=1))[:, 0],)


class ToyModel(Model):
    kind = "toy"

    def __init__(self, network):
        self.network = network.eval()

    def predict(self, spectra, *, refine=True):
        batch = tensors(spectra)
        with torch.no_grad():
            (soc,) = self.network(batch["real"], batch["imag"])
        return spectra.labels.assign(soc_pred=soc.numpy())

    def state(self):
        return {"hidden": self.network.layers[0].out_features}, self.network.state_dict()

    @classmethod
    def restore(cls, settings, tensors):
        network = Network(settings["hidden"])
        network.load_state_dict(tensors)
        return cls(network)

    def graph(self):
        example = {"z_real_ohm": torch.ones(1, 3), "z_imag_ohm": -torch.ones(1, 3) / 10}
        return Graph(self.network, GRID_HZ, example, ("soc_pred",), ("Nothing much.",))


class Learner(lightning.LightningModule):
    def __init__(self, options):
        super().__init__()
        self.network = Network(options.hidden, options.dropout)
        self.lr = options.lr

    def loss(self, batch, name):
        (soc,) = self.network(batch["real"], batch["imag"])
        loss = ((soc - batch["soc"]) / 100).square().mean()
        self.log(name, loss, on_step=False, on_epoch=True, sync_dist=True, batch_size=len(soc))
        return loss

    def training_step(self, batch):
        return self.loss(batch, "train_loss")

    def validation_step(self, batch):
        self.loss(batch, "val_loss")

    def on_train_epoch_start(self):
        if on_epoch:
            on_epoch(self)
        if os.environ.get("TOY_SIGKILL_AT_EPOCH") == str(self.current_epoch):
            os.kill(os.getpid(), signal.SIGKILL)
        # As Slurm does, signal each process of the job; but only once, so a requeued job finishes.
        sent = Path(f"signalled-{self.global_rank}")
        if "TOY_SIGNALS" in os.environ and self.current_epoch == 1 and not sent.exists():
            sent.touch()
            for name in os.environ["TOY_SIGNALS"].split():
                signal.raise_signal(getattr(signal, name))

    def configure_optimizers(self):
        optimizer = torch.optim.Adam(self.parameters(), lr=self.lr)
        schedules = torch.optim.lr_scheduler
        plateau = schedules.ReduceLROnPlateau(optimizer, factor=0.9, patience=0, threshold=0.9)
        return [optimizer], [
            {"scheduler": schedules.ExponentialLR(optimizer, 0.995), "interval": "step"},
            {"scheduler": schedules.ExponentialLR(optimizer, 0.99), "interval": "epoch"},
            {"scheduler": plateau, "monitor": "train_loss"},
        ]


def tensors(spectra):
    z = spectra.on_grid(GRID_HZ)
    soc = spectra.labels["soc"] if "soc" in spectra.labels else np.zeros(len(z))
    columns = {"real": z.real, "imag": z.imag, "soc": soc}
    return {key: torch.tensor(np.array(x), dtype=torch.float32) for key, x in columns.items()}


def error(model, spectra):
    table = model.predict(spectra)
    return (table["soc_pred"] - table["soc"]).abs().mean()


def train_toy(run, spectra, folds):
    options = run.cfg.model
    if options.fail:
        raise RuntimeError(options.fail)
    split = hold_out(spectra, run.cfg.split.test_cells)
    inner = hold_out(spectra[split.kept])
    train, valid = spectra[split.kept][inner.kept], spectra[split.kept][inner.held]

    def learn(stage, valid):
        learner = Learner(options)
        data = TensorBatches(tensors(train), valid, options.batch_size, run.seed)
        history = stage.fit(learner, data)
        return ToyModel(learner.network), history

    metrics = {}
    for fold in range(folds):
        with run.stage(f"fold-{fold}") as stage:
            learn(stage, None)
            metrics[f"fold_{fold}_mae"] = error(learn(stage, tensors(valid))[0], valid)
            stage.log({"val_mae": metrics[f"fold_{fold}_mae"]})
    with run.stage() as stage:
        model, history = learn(stage, tensors(valid))
    test = spectra[split.held]
    metrics |= {"val_mae": error(model, valid), "test_mae": error(model, test)}
    metrics |= {"test_spectra": len(test), "drawn_after_training": torch.rand(())}
    page, figure = Page("Toy"), new_figure(1, 1)
    figure.text(0, 0, len(history))
    page.figure("loss", figure, "Epochs")
    return Outcome(model, metrics, page, model.predict(test), [f"MAE {metrics['test_mae']:.2f}"])
