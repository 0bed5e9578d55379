"""Image backbones from timm, with or without pretrained weights."""

import difflib
from pathlib import Path
from typing import Any

import safetensors.torch
import timm
import torch
from torch import nn

from eisdl.errors import EisdlError
from eisdl.networks.small_maps import replace_small_convolutions


def make_backbone(name: str, size: int, weights: str | None = None) -> tuple[nn.Module, int]:
    """A network from (N, 3, size, size) images to features, and the number of features.

    `weights` is None for random ones, "hub" to download timm's, or a local timm or torchvision
    file.
    """
    # Only timm's own names: it would take others as a repository or folder to load from.
    if not isinstance(name, str) or ":" in name or not timm.is_model(name):
        close = difflib.get_close_matches(str(name), timm.list_models())
        hint = f"Did you mean {' or '.join(close)}?" if close else "See timm.list_models()."
        raise EisdlError(f"timm has no backbone {name!r}. {hint}")
    if weights == "hub" and not timm.list_pretrained([name, f"{name}.*"]):
        raise EisdlError(
            f"timm has no published weights for {name}. Choose a backbone from "
            "timm.list_pretrained(), give a file as its weights, or leave it unset."
        )
    example = torch.zeros(1, 3, size, size)
    try:
        backbone = _create(name, size, pretrained=weights == "hub")
    except Exception as error:
        if weights != "hub":
            raise EisdlError(f"{name} cannot be built for {size} px images: {error}") from error
        raise EisdlError(
            f"The weights of {name} cannot be downloaded ({type(error).__name__}). "
            "Check the network, or give a local file with model.weights=FILE or "
            "network.weights=FILE."
        ) from error
    if weights not in (None, "hub"):
        _load(backbone, name, Path(str(weights)).expanduser())
    try:
        with torch.no_grad():
            features = backbone.eval()(example).shape[1]
    except (RuntimeError, AssertionError, ValueError) as error:
        raise EisdlError(
            f"{name} cannot read {size} px images. Raise model.image_size or input.size; it "
            f"was made for {backbone.pretrained_cfg['input_size'][-1]}."
        ) from error
    if type(backbone) is timm.models.ResNet:
        replace_small_convolutions(backbone, example)
    return backbone.train(), features


def _create(name: str, size: int, *, pretrained: bool) -> Any:
    try:
        # Transformers must be told the image size, and convolutional networks refuse it.
        return timm.create_model(name, pretrained=pretrained, num_classes=0, img_size=size)
    except TypeError:
        return timm.create_model(name, pretrained=pretrained, num_classes=0)


def _load(backbone: nn.Module, name: str, path: Path) -> None:
    if not path.is_file():
        raise EisdlError(f"The weights file {path} does not exist. Give a file, or hub.")
    try:
        if path.suffix.lower() == ".safetensors":
            saved: Any = safetensors.torch.load_file(path)
        else:
            saved = torch.load(path, map_location="cpu", weights_only=True)
        saved = saved.get("state_dict", saved.get("model", saved))
        tensors = {key.removeprefix("module."): value for key, value in saved.items()}
    except Exception as error:
        raise EisdlError(
            f"{path} is not a file of plain weights. Give a timm or torchvision state dict, "
            "as .safetensors or .pth."
        ) from error
    wanted = backbone.state_dict()
    for key, tensor in wanted.items():
        optional = key.endswith("num_batches_tracked")
        if not optional and getattr(tensors.get(key), "shape", None) != tensor.shape:
            raise EisdlError(
                f"{path} does not hold weights for {name}: it has no {key} of shape "
                f"{tuple(tensor.shape)}. Set the backbone to the network that it was saved from."
            )
    # A deeper network of the same family holds every tensor of a shallower one.
    parts = {key.partition(".")[0] for key in wanted if key.count(".") > 2}
    if extra := [key for key in tensors if key not in wanted and key.partition(".")[0] in parts]:
        raise EisdlError(
            f"{path} holds weights for a larger network than {name}, such as {extra[0]}. "
            "Set the backbone to the network that it was saved from."
        )
    backbone.load_state_dict({key: tensors.get(key, tensor) for key, tensor in wanted.items()})
