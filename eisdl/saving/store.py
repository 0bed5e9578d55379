"""Saved models: a folder with model.json and weights.safetensors, and no code."""

import hashlib
import importlib
import json
import os
import shutil
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from eisdl.errors import EisdlError, in_a_line, require_type
from eisdl.runtime.terminal import shell_line
from eisdl.saving.model import Model
from eisdl.saving.seen import Seen
from eisdl.writing.atomic import PathLike

# Each version adds what a reader of the one before would refuse as damage, or silently pass over.
# All are read alike. 2: a `state` of four members, priors and interval rules. 3: a network's own
# input, several labels and a circuit's parameters.
FORMAT_VERSION = 3
DESCRIPTION = "model.json"
WEIGHTS = "weights.safetensors"

# A file names only its kind. Which module that imports is decided here, never by the file.
_MODULES = {
    "drt": "eisdl.models.drt.model",
    "ecm": "eisdl.models.ecm.model",
    "fit": "eisdl.fitting.model",
    "history": "eisdl.supervised.history.model",
    "label_network": "eisdl.models.network.model",
    "several_labels": "eisdl.supervised.several",
    "soc_baseline": "eisdl.models.baselines.model",
    "soc_ensemble": "eisdl.supervised.ensemble",
    "soc_physics": "eisdl.models.discriminant.model",
    "soc_resnet": "eisdl.models.resnet.model",
    "state": "eisdl.models.state.model",
    "state_tiny": "eisdl.models.tiny.model",
}


def check_model_folder(folder: PathLike, kind: str | None = None) -> None:
    """A saved model may replace only another, and with a `kind` only one of that kind."""
    require_type("folder", folder, os.PathLike)
    path = Path(folder).resolve()
    if path == Path.cwd().resolve() or (path.exists() and not _holds_only_a_model(path)):
        raise EisdlError(f"{folder} exists and is not a saved model. Give a new folder.")
    described = path / DESCRIPTION
    if kind and described.exists() and _read_description(described)["kind"] != kind:
        raise EisdlError(f"{folder} holds a model of another kind. Give a new folder.")


def save_model(model: Model, folder: PathLike) -> None:
    """Write `model` to a folder that appears whole or not at all."""
    require_type("model", model, Model)
    check_model_folder(folder)
    target = Path(folder).resolve()
    settings, tensors = model.state()
    settings = json.loads(json.dumps(settings, allow_nan=False))
    weights = _codec(model).save({name: _packed(tensor) for name, tensor in tensors.items()})
    description = {
        "format_version": FORMAT_VERSION,
        "kind": model.kind,
        "sha256": _checksum(settings, weights),
        "settings": settings,
        "seen": model.seen and model.seen.settings(),
    }
    scratch = target.with_name(f".partial-{uuid.uuid4().hex[:12]}")
    try:
        (scratch / "new").mkdir(parents=True)
        (scratch / "new" / WEIGHTS).write_bytes(weights)
        text = json.dumps(description, indent=2) + "\n"
        (scratch / "new" / DESCRIPTION).write_text(text, encoding="utf-8")
        if target.exists():
            target.rename(scratch / "old")
        (scratch / "new").rename(target)
    except OSError as error:
        raise EisdlError(f"{folder} cannot be written: {error.strerror or error}.") from error
    finally:
        if (scratch / "old").exists() and not target.exists():
            (scratch / "old").rename(target)
        shutil.rmtree(scratch, ignore_errors=True)


def load_model(folder: PathLike) -> Model:
    """Load the model in a run folder, or in its model/ folder wherever that has been moved."""
    require_type("folder", folder, os.PathLike)
    found = model_folder(folder)
    description = _read_description(found / DESCRIPTION)
    kind = description["kind"]
    cls = model_class(kind)
    try:
        weights = (found / WEIGHTS).read_bytes()
    except OSError as error:
        raise _damaged(found / WEIGHTS, f"it cannot be read ({error.strerror})") from error
    if _checksum(description["settings"], weights) != description["sha256"]:
        raise _damaged(found, f"{WEIGHTS} or {DESCRIPTION} has changed since it was saved")
    try:
        model = cls.restore(description["settings"], _codec(cls).load(weights))
        if description.get("seen"):
            model.seen = Seen.from_settings(description["seen"])
        return model
    except EisdlError as error:
        raise EisdlError(f"{found}: {error}") from error
    except Exception as error:
        raise _damaged(found, f"it is no {kind} model ({in_a_line(error)})") from error


def model_class(kind: str) -> type[Model]:
    """The class of a kind, importing no other kind's module."""
    if kind in _MODULES:
        importlib.import_module(_MODULES[kind])
    if kind not in Model.kinds:
        raise EisdlError(
            f"The saved model is of kind {kind!r}, and this eisdl knows "
            f"{', '.join(sorted({*_MODULES, *Model.kinds}))}. Upgrade eisdl, or if the kind is "
            "your own, import its module first (--plugin FILE.py on the command line)."
        )
    return Model.kinds[kind]


def model_folder(folder: PathLike) -> Path:
    """The folder that holds model.json, given that folder, that file or a run folder."""
    path = Path(folder).expanduser()
    for candidate in (path.parent if path.name == DESCRIPTION else path, path / "model"):
        if (candidate / DESCRIPTION).is_file():
            return candidate
    if not path.exists():
        raise EisdlError(f"{path} does not exist. Give a run folder, or its model/ folder.")
    if (path / "sweep.csv").is_file():
        raise EisdlError(f"{path} is a sweep. Give one of its job folders; sweep.csv ranks them.")
    for candidate in (path, path / "model"):
        if (candidate / WEIGHTS).is_file():
            raise _damaged(candidate, f"{DESCRIPTION} is missing")
    if (path / "run.json").is_file():
        raise EisdlError(
            f"{path} has no saved model. If the run did not finish, and you trust the plugins and "
            "classes that the folder names, which resuming imports: "
            + shell_line(["eisdl", "train", f"resume={path}"])
        )
    raise EisdlError(f"{path} holds no saved model. Give a run folder, or its model/ folder.")


def _read_description(path: Path) -> dict[str, Any]:
    try:
        description = json.loads(path.read_bytes())
    except OSError as error:
        raise _damaged(path, f"it cannot be read ({error.strerror})") from error
    except (ValueError, RecursionError) as error:
        raise _damaged(path, "it is not valid JSON") from error
    version = description.get("format_version") if isinstance(description, dict) else None
    if type(version) is not int or version < 1:
        raise _damaged(path, "it has no valid format_version")
    if version > FORMAT_VERSION:
        raise EisdlError(
            f"{path} has format_version {version}, which is newer than this eisdl reads "
            f"({FORMAT_VERSION}). Upgrade eisdl."
        )
    for key, kind in (("kind", str), ("sha256", str), ("settings", dict)):
        if not isinstance(description.get(key), kind):
            raise _damaged(path, f"it has no valid {key}")
    return description


def _codec(model: Model | type[Model]) -> Any:
    return importlib.import_module(f"safetensors.{model.framework}")


def _packed(tensor: Any) -> Any:
    """A copy in C order, because safetensors refuses tensors that share memory or have strides."""
    if isinstance(tensor, np.ndarray):
        return tensor.copy(order="C")
    return tensor.detach().cpu().contiguous().clone()


def _checksum(settings: dict[str, Any], weights: bytes) -> str:
    """Over the settings' values, not their text, so that a change of line endings is harmless."""
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True, separators=(",", ":")).encode())
    digest.update(weights)
    return digest.hexdigest()


def _holds_only_a_model(folder: Path) -> bool:
    return folder.is_dir() and {path.name for path in folder.iterdir()} <= {DESCRIPTION, WEIGHTS}


def _damaged(path: Path, cause: str) -> EisdlError:
    return EisdlError(f"{path} is damaged: {cause}. Copy the model again, or train it again.")
