"""A user's own parts, which import nothing from eisdl."""

import torch
from torch import nn


class Admittance(nn.Module):
    def forward(self, real, imag, frequency_hz):
        square = real**2 + imag**2
        return torch.stack([real / square, -imag / square], dim=1)


class Centred(nn.Module):
    """It learns from the training spectra."""

    def fit(self, real, imag, frequency_hz):
        self.register_buffer("mean", real.mean(dim=0))

    def forward(self, real, imag, frequency_hz):
        return torch.stack([real - self.mean, imag], dim=1)


def capacitance(zr, zi, hz, scale=1.0):
    return torch.stack([zr, scale * zi / hz], dim=1)


class Gain(nn.Module):
    def __init__(self, sd=0.01):
        super().__init__()
        self.sd = sd

    def forward(self, real, imag, frequency_hz):
        gain = 1 + self.sd * torch.randn_like(real[:, :1])
        return gain * real, gain * imag


class Pinball(nn.Module):
    def __init__(self, quantile=0.5):
        super().__init__()
        self.quantile = quantile

    def forward(self, outputs, truth):
        error = truth - outputs
        return torch.maximum(self.quantile * error, (self.quantile - 1) * error).mean()


def bias(truth, answers):
    return (answers - truth).mean()
