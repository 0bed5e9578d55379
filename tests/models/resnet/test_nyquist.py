"""The renderer, the backbones and the augmentation."""

import copy

import numpy as np
import pytest
import safetensors.torch
import timm
import torch
import torchvision

from eisdl.datasets import liion_sim
from eisdl.errors import EisdlError
from eisdl.models.resnet.learner import fit_temperature
from eisdl.models.resnet.network import NyquistNet
from eisdl.networks.backbone import make_backbone
from eisdl.networks.nyquist import NyquistRenderer
from eisdl.networks.small_maps import SmallMapConv
from eisdl.supervised.torch_model import as_tensors

SPECTRA = liion_sim.load(cells=2, cycles=1)
REAL, IMAG = as_tensors(SPECTRA.z_ohm)


@pytest.fixture(autouse=True)
def _same_weights_in_any_order():
    torch.manual_seed(0)


def drawn(axes, real=REAL, imag=IMAG, learned_from=(REAL, IMAG)):
    renderer = NyquistRenderer(32, axes)
    renderer.learn_axes(*learned_from)
    return renderer(real, imag)


@pytest.mark.parametrize("size", [64, 225])
def test_a_semicircle_is_drawn_unbroken_upright_and_coloured_by_frequency(size):
    z = 0.05 + 0.02 / (1 + 1j * np.geomspace(0.01, 100, 61))
    image = NyquistRenderer(size, "normalised")(*as_tensors(z[None]))[0]
    share = (torch.arange(size) / (size - 1) - 0.06) / 0.88
    radius = torch.hypot(2 * share[None] - 1, 1 - share[:, None])
    ink = image.amax(dim=0)
    assert ink[(radius - 1).abs() > 0.25].max() < 0.05
    assert ink[((radius - 1).abs() < 1 / size) & (share[:, None] < 1)].min() > 0.25
    red, _, blue = (image.sum(dim=1) * share).sum(dim=1) / image.sum(dim=(1, 2))
    assert blue < 0.1 < 0.9 < red


def test_a_shift_of_a_twentieth_of_a_pixel_moves_the_ink_by_as_much():
    renderer = NyquistRenderer(64, "fixed")
    renderer.learn_axes(REAL, IMAG)
    real, imag = REAL[[4, 4]], IMAG[[4, 4]] + torch.tensor([[0], [1e-5]])
    moved = renderer.pixels(real, imag)[1][..., 1].mean(dim=1).diff()
    rows = renderer(real, imag)[:, 1].sum(dim=2)
    assert 0 < moved < 0.1
    assert (rows @ torch.arange(64.0) / rows.sum(dim=1)).diff() == pytest.approx(moved, rel=0.3)


@pytest.mark.parametrize("axes", ["zoomed", "fixed", "normalised"])
def test_images_ignore_series_resistance_and_the_scale_of_the_data(axes):
    usual = drawn(axes)
    torch.testing.assert_close(drawn(axes, REAL + 0.01), usual, atol=1e-3, rtol=0)
    for scale in (1e-4, 1e6):
        scaled = scale * REAL, scale * IMAG
        torch.testing.assert_close(drawn(axes, *scaled, scaled), usual, atol=1e-3, rtol=0)
    size_shows = (drawn(axes, 1.2 * REAL, 1.2 * IMAG) - usual).abs().max() > 0.1
    assert size_shows == (axes != "normalised")
    assert drawn(axes, 0 * REAL, 0 * IMAG).isfinite().all()


@pytest.mark.parametrize(
    ("size", "kernel", "stride"), [(1, 3, 1), (2, 3, 1), (2, 3, 2), (3, 3, 2), (4, 1, 2), (4, 7, 2)]
)
def test_small_map_convolution_equals_torchs(size, kernel, stride):
    conv, x = torch.nn.Conv2d(3, 5, kernel, stride, kernel // 2), torch.randn(2, 3, size, size)
    torch.testing.assert_close(SmallMapConv(conv, size)(x), conv(x))


def test_local_torchvision_weights_give_torchvisions_features(tmp_path):
    peer, images = torchvision.models.resnet18().eval(), torch.rand(2, 3, 32, 32)
    torch.save(peer.state_dict(), tmp_path / "w.pth")
    peer.fc = torch.nn.Identity()
    backbone, features = make_backbone("resnet18", 32, str(tmp_path / "w.pth"))
    assert features == 512
    torch.testing.assert_close(backbone.eval()(images), peer(images), atol=1e-4, rtol=1e-4)


def test_local_timm_weights_load_and_wrong_files_are_refused(tmp_path):
    peer, images = timm.create_model("test_resnet").eval(), torch.rand(2, 3, 32, 32)
    path = tmp_path / "w.safetensors"
    safetensors.torch.save_file(peer.state_dict(), path)
    peer.reset_classifier(0)
    torch.testing.assert_close(
        make_backbone("test_resnet", 32, str(path))[0].eval()(images), peer(images)
    )
    torch.save(peer, tmp_path / "pickled.pth")
    for name, weights, message in [
        ("test_efficientnet", path, "does not hold weights for test_efficientnet"),
        ("test_resnet", tmp_path / "pickled.pth", "not a file of plain weights"),
        ("test_resnet", tmp_path / "absent.pth", "does not exist"),
        ("resnet81", path, "Did you mean .*resnet18"),
        (f"local-dir:{tmp_path}/resnet18", path, "timm has no backbone"),
    ]:
        with pytest.raises(EisdlError, match=message):
            make_backbone(name, 32, str(weights))


def test_hub_weights_are_asked_of_timm_and_a_failure_says_what_to_do(monkeypatch):
    def offline(name, *, pretrained, **options):
        raise ConnectionError if pretrained else AssertionError

    monkeypatch.setattr(timm, "create_model", offline)
    with pytest.raises(EisdlError, match=r"ConnectionError.*model\.weights=FILE"):
        make_backbone("resnet18", 32, "hub")
    for name in "cspresnet50d", "resnet18.no_such_tag":
        with pytest.raises(EisdlError, match=f"no published weights for {name}"):
            make_backbone(name, 32, "hub")


@pytest.mark.parametrize("backbone", ["test_vit", "test_efficientnet", "test_convnext"])
def test_other_timm_families_work(backbone):
    network = NyquistNet(10, backbone, 32, "normalised").eval()
    assert network(REAL, IMAG).shape == (20, 10)
    assert network.activation_maps(REAL[:2], IMAG[:2]).amax(dim=(1, 2)).tolist() == [1, 1]


def test_at_224_px_the_activation_map_is_the_classic_one():
    network = NyquistNet(10, "test_resnet", 224, "normalised").eval()
    z = REAL[:1], IMAG[:1]
    with torch.no_grad():
        last = network.backbone.forward_features(network.renderer(*z))
        weights = copy.deepcopy(network.head.weight[network(*z).argmax()])
    classic = torch.einsum("nchw,c->nhw", last, weights).relu()
    classic = torch.nn.functional.interpolate(classic[None], size=224, mode="bilinear")[0]
    torch.testing.assert_close(network.activation_maps(*z), classic / classic.max())


def test_temperature_scaling_recovers_a_known_temperature():
    logits = 2 * torch.randn(10_000, 10)
    labels = torch.distributions.OneHotCategorical(logits=logits).sample()
    assert fit_temperature(2.5 * logits, labels) == pytest.approx(2.5, rel=0.06)
    assert fit_temperature(3 * labels[:20], labels[:20]) > 0.4
