import os

import numpy as np
import pandas as pd
import pytest
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import LeaveOneOut, cross_val_predict

from eisdl.analysis.features import Features, normalised, pearson
from eisdl.analysis.mca import mca
from eisdl.analysis.projections import frequency_information, lda_plane, pca_plane
from eisdl.cli import main
from eisdl.datasets.catalog import load_dataset
from eisdl.reports.explore import explore
from eisdl.reports.page import Page
from eisdl.spectra import Spectra
from eisdl.writing.tables import write_spectra

GRID = np.geomspace(0.1, 1000, 6)
SOC = np.tile(np.arange(10.0, 101, 10), 6)


def cells(count=60):
    """Noisy arcs whose resistance follows the SOC."""
    noise = np.random.default_rng(0).normal(size=(count, len(GRID), 2)) @ [1e-3, 1e-3j]
    z = 0.1 + (0.08 - SOC[:count, None] / 2000) / (1 + 0.1j * GRID) + noise
    names = np.repeat(["<b>$_$", "06"], 30)[:count]
    return Spectra.from_arrays(GRID, z, {"cell": names, "soc": SOC[:count]})


@pytest.fixture
def drawn(monkeypatch):
    """The figures' names, without the cost of rendering them."""
    names = []
    monkeypatch.setattr(Page, "figure", lambda self, name, *rest: names.append(name))
    return names


def test_mca_on_principal_components_is_multiple_regression():
    z = cells().z_ohm
    x = np.hstack([z.real, z.imag])
    fit = mca(z, SOC, pd.Series(["a"] * 60)).fits.iloc[0]
    assert fit.r**2 == pytest.approx(LinearRegression().fit(x, SOC).score(x, SOC))
    assert fit.slope == pytest.approx(fit.r / SOC.std(ddof=1))
    left_out = cross_val_predict(LinearRegression(), x, SOC, cv=LeaveOneOut())
    assert fit.loo_rmse == pytest.approx(np.sqrt(np.mean((left_out - SOC) ** 2)))


def test_mca_of_noise_with_more_features_than_spectra_is_at_chance():
    draws = np.random.default_rng(0).normal(size=(10, 60, 100, 2)) @ [1, 1j]
    fits = pd.concat(mca(z, SOC, pd.Series(["a"] * 60)).fits[:1] for z in draws)
    assert fits.r.mean() == pytest.approx(fits.r_by_chance.mean(), abs=0.1)
    assert fits.loo_rmse.mean() > SOC.std()


def test_projections_and_correlations_match_their_peers():
    x = normalised(Features(GRID, cells().z_ohm)["real_imag"])
    (plane, shares), peer = pca_plane(x), PCA(2).fit(x)
    np.testing.assert_allclose(abs(plane), abs(peer.transform(x)), atol=1e-9)
    np.testing.assert_allclose(shares, peer.explained_variance_ratio_)
    np.testing.assert_allclose(pearson(x, SOC), np.corrcoef(x.T, SOC)[-1, :-1])
    assert abs(pearson(lda_plane(x, SOC), SOC)[0]) > 0.98
    assert lda_plane(x[:10], SOC[:10]) is None


def test_the_one_informative_frequency_is_found_though_it_has_no_correlation():
    z = np.random.default_rng(0).normal(size=(60, 6, 2)) @ [1, 1j]
    z[:, 2] += 1j * (SOC - 55) ** 2 / 10
    best = frequency_information(GRID, z, SOC).iloc[0]
    assert best.frequency_hz == GRID[2]
    assert abs(best.pearson_r) < 0.1


def test_circuit_features_are_the_parameters_of_the_circuit():
    s, (r0, r1, q1, a1, q2, a2) = (
        2j * np.pi * np.geomspace(0.05, 1e3, 14),
        (0.07, 0.03, 400, 0.6, 1.5, 0.65),
    )
    z = r0 + 2e-7 * s + 1 / (1 / (r1 + 1 / (q1 * s**a1)) + q2 * s**a2)
    features = Features(s.imag / (2 * np.pi), z[None])
    np.testing.assert_allclose(features["circuit"][0], [r0, 2e-7, r1, q1, a1, q2, a2], rtol=1e-3)
    np.testing.assert_allclose(features["log_circuit"][0, 3:5], [np.log(q1), a1], rtol=1e-3)


@pytest.mark.slow
def test_the_command_writes_every_figure_and_keeps_labels_as_text(tmp_path, capsys):
    write_spectra(cells(), tmp_path / "in.csv")
    assert main(["explore", str(tmp_path / "in.csv"), "-o", str(tmp_path / "report")]) == 0
    html = (tmp_path / "report/explore.html").read_text(encoding="utf-8")
    assert html.count("<img") == 2 + 7 + 3 + 3
    assert "&lt;b&gt;" in html
    assert "<b>" not in html
    assert "MCA, in-sample: r from 0.99" in capsys.readouterr().out


def test_unlabelled_or_few_spectra_get_the_parts_that_apply(tmp_path, drawn, caplog):
    assert explore(cells(1), tmp_path / "one.html") == {}
    assert drawn == ["spectra"]
    assert explore(Spectra.from_arrays(GRID, cells(5).z_ohm), tmp_path / "bare.html") == {}
    assert drawn[-2:] == ["planes-circuit", "heatmap"]
    assert "No soc label varies" in caplog.text


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("in.csv --target capacity", "no capacity label. They have: cell, soc"),
        ("in.csv --target cell", "must be a number"),
        ("in.csv -o in.csv", "end its name in .html"),
        ("in.csv --dataset lfp", "Give either"),
        ("", "Give either"),
    ],
)
def test_bad_requests_get_one_message(tmp_path, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(tmp_path)
    write_spectra(cells(), "in.csv")
    assert main(["explore", *words.split()]) == 1
    assert cause in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [tmp_path / "in.csv"]


@pytest.mark.skipif("EISDL_DATA_DIR" not in os.environ, reason="needs the public datasets")
def test_perugia_gives_the_published_mca(tmp_path, drawn):
    tables = explore(load_dataset("perugia"), tmp_path / "report.html")
    np.testing.assert_allclose(tables["mca"].r, [0.983, 0.966, 0.982, 0.977], atol=0.005)
    summary = tables["mca_summary"].iloc[0]
    assert summary.sigma == pytest.approx(6.3, abs=0.2)
    assert (summary.slope, summary.intercept) == pytest.approx((0.0338, -1.85), rel=0.01)
