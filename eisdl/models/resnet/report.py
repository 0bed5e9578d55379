"""Class activation maps: which parts of a Nyquist curve an image model relies on."""

import numpy as np

from eisdl.models.resnet.model import ResnetModel
from eisdl.networks.nyquist import bands_of
from eisdl.reports.page import Page, new_figure, plain
from eisdl.spectra import Spectra
from eisdl.spectra.plots import nyquist, ohm_unit
from eisdl.supervised.torch_model import as_tensors

EXAMPLES = 4


def add_activation_maps(page: Page, model: ResnetModel, spectra: Spectra) -> None:
    """For labelled spectra from across the target's range: the image, its map, and the curve."""
    scope, renderer = model.scope, model.classifier.renderer
    spectra = spectra[spectra.covers(scope.grid_hz)]
    order = np.argsort(scope.target.values(spectra), kind="stable")
    spectra = spectra[order[np.unique(np.linspace(0, len(order) - 1, EXAMPLES).astype(int))]]
    z = scope.z_ohm(spectra)
    inputs, unit = as_tensors(z), ohm_unit(z)
    images = renderer(*inputs).permute(0, 2, 3, 1).numpy()
    maps = model.classifier.activation_maps(*inputs).numpy()
    pixels = [band.numpy() for band in renderer.pixels(*inputs)]
    answers = model.predict(spectra)[f"{scope.target.name}_pred"]

    figure = new_figure(2.8 * len(spectra) + 1, 8.0)
    figure.suptitle(plain(page.title))
    panels = figure.subplots(3, len(spectra), squeeze=False)
    for row, (drawn, mapped, curve) in enumerate(panels.T):
        truth, answer = spectra.labels[scope.target.name].iloc[row], answers.iloc[row]
        drawn.set_title(f"True {_short(truth)}, predicted {_short(answer)}", size=10)
        drawn.imshow(images[row].clip(0, 1))
        mapped.imshow(maps[row], cmap="inferno", vmin=0, vmax=1)
        heat = np.zeros(len(scope.grid_hz))
        for band, points, colour in zip(bands_of(z.shape[1]), pixels, "rgb", strict=True):
            mapped.plot(*points[row].T, ".-", color="white", markerfacecolor=colour, linewidth=1)
            columns, rows = points[row].round().astype(int).T
            heat[band] = np.maximum(heat[band], maps[row, rows, columns])
        nyquist(curve, z[row], unit, color="0.6", linewidth=1, zorder=0)
        x, y = z[row].real / unit[0], -z[row].imag / unit[0]
        dots = curve.scatter(x, y, c=heat, cmap="inferno", vmin=0, vmax=1, edgecolors="0.3")
        drawn.set_axis_off()
        mapped.set_axis_off()
    figure.colorbar(dots, ax=panels[1:], label="Support for the prediction", shrink=0.6)
    page.heading("What the network looks at")
    page.figure(
        "activation_maps",
        figure,
        "Top: the image that the network sees, with low frequencies in red and high ones in blue. "
        "Middle: its class activation map, under the curve. Bottom: the map's value at each "
        "measured point. Where colours cross, their points share the credit.",
    )


def _short(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else plain(value)[:12]
