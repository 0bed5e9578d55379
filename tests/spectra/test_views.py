import numpy as np
import pytest
import torch
from matplotlib import pyplot as plt
from torch.utils.data import DataLoader

import eisdl
from eisdl import EisdlError, Spectra


@pytest.fixture
def spectra():
    yield eisdl.load_dataset("liion_sim", cells=2, cycles=1)
    plt.close("all")


def test_the_plot_flips_the_sign_and_colours_by_a_label(spectra):
    nyquist, _, phase, bar = spectra.plot().axes
    np.testing.assert_allclose(nyquist.lines[3].get_ydata(), -1000 * spectra.z_ohm[3].imag)
    assert (phase.get_xscale(), bar.get_ylabel()) == ("log", "soc")
    colours = [tuple(line.get_color()) for line in nyquist.lines]
    assert colours[:10] == colours[10:] and len(set(colours)) == 10
    with pytest.raises(EisdlError, match="Did you mean cell"):
        spectra.plot("cel")


def test_a_users_text_stays_text(spectra):
    spectra.labels["<i>"] = ["<script>$\\x$"] * 19 + [None]
    html = spectra._repr_html_()
    assert "20 spectra" in html and "&lt;script&gt;" in html and "1 missing" in html
    assert "<script" not in html and "<i>" not in html
    figure = spectra.plot("<i>")
    figure.canvas.draw()
    assert len(figure.legends[0].texts) == 1
    assert "0 spectra" in spectra[[]]._repr_html_()


def test_a_dataset_batches_spectra_on_differing_grids(spectra):
    z, soc = spectra.to_dataset("soc")[4]
    np.testing.assert_allclose(z[0] + 1j * z[1], spectra.z_ohm[4], rtol=1e-6)
    assert (soc, soc.dtype) == (50, torch.float32)

    dataset = Spectra.concat([spectra, spectra[0].window(1, 1000)]).to_dataset("cell")
    z, cell = next(iter(DataLoader(dataset, batch_size=32)))
    assert z.shape == (21, 2, len(dataset.grid_hz)) and z.isfinite().all()
    assert dataset.grid_hz[0] >= 1 and dataset.grid_hz[-1] <= 1000
    assert [dataset.classes[code] for code in cell[9:11]] == ["sim01", "sim02"]
    assert spectra.to_dataset("soc", dataset.grid_hz)[0][0].shape == z.shape[1:]

    spectra.labels["cell"] = spectra.labels["cell"].astype("category")
    assert spectra[10:].to_dataset("cell")[0][1] == 1

    spectra.labels.loc[2, "soc"] = np.nan
    with pytest.raises(EisdlError, match="have no soc"):
        spectra.to_dataset("soc")
