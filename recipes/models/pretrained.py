"""Classifiers of timm, torchvision and Hugging Face, by name."""

import json
from importlib import import_module
from pathlib import Path
from typing import Any

from safetensors.torch import load_file
from torch import nn

#: Entries of timm's and Hugging Face's configurations that describe the weights, and not the architecture.
_OF_THE_WEIGHTS = {"url", "file", "source", "state_dict", "hf_hub_id", "label_names", "label_descriptions"}
_OF_THE_WEIGHTS |= {"_name_or_path", "id2label", "label2id", "dtype", "torch_dtype"}


def timm_model(name: str) -> nn.Module:
    timm = library_named("timm")
    # Some versions of timm would read this with torch.load, which older torch cannot. Given as a state dict, it still
    # goes through the model's own filter of keys.
    if name.startswith("local-dir:") and (file := Path(name.partition(":")[2], "model.safetensors")).is_file():
        weights = {"source": "", "file": None, "state_dict": load_file(file)}
        return timm.create_model(name, pretrained=True, pretrained_cfg_overlay=weights)
    return timm.create_model(name if ":" in name or timm.is_model(name) else f"hf-hub:timm/{name}", pretrained=True)


def hugging_face_model(name: str) -> nn.Module:
    return library_named("transformers").AutoModelForImageClassification.from_pretrained(name)


def spec_of(name: str) -> dict[str, Any]:
    """The model config that ``pretrained=name`` stands for. A version of the weights follows a dot."""
    library, _, rest = name.partition("/")
    if (folder := Path(name).expanduser()).is_dir():
        of_timm = (folder / "config.json").is_file() and '"pretrained_cfg"' in (folder / "config.json").read_text(
            "utf-8"
        )
        library, rest, name = "timm" if of_timm else "", f"local-dir:{folder}", str(folder)
    if library == "timm":
        return {"_target_": f"{__name__}.timm_model", "name": rest}
    if library == "torchvision":
        model, _, version = rest.partition(".")
        return {"_target_": "torchvision.models.get_model", "name": model, "weights": version or "DEFAULT"}
    return {"_target_": f"{__name__}.hugging_face_model", "name": name}


def library_named(library: str) -> Any:
    try:
        return import_module(library)
    except ImportError as error:
        raise ImportError(f"this model needs {library}: pip install {library}") from error


def untrained_hugging_face_model(config: dict[str, Any]) -> nn.Module:
    transformers = library_named("transformers")
    return transformers.AutoModelForImageClassification.from_config(transformers.AutoConfig.for_model(**config))


def architecture_of(model: Any, spec: dict[str, Any], outputs: int) -> dict[str, Any]:
    """A config that builds, without weights or a hub, the ``model`` of :func:`spec_of` with so many ``outputs``."""
    if spec["_target_"].endswith(".timm_model"):
        config = {key: value for key, value in model.pretrained_cfg.items() if key not in _OF_THE_WEIGHTS}
        architecture = {"model_name": config["architecture"], "pretrained_cfg": config, "num_classes": outputs}
        return {"_target_": "timm.create_model", **json.loads(json.dumps(_timm_arguments(spec["name"]) | architecture))}
    if spec["_target_"].endswith(".hugging_face_model"):
        config = json.loads(model.config.to_json_string(use_diff=False))
        config = {key: value for key, value in config.items() if key not in _OF_THE_WEIGHTS}
        return {"_target_": f"{__name__}.untrained_hugging_face_model", "config": config | {"num_labels": outputs}}
    # torchvision's builders set these from the weights.
    options = {
        key: getattr(model, key) for key in ("transform_input", "aux_logits", "image_size") if hasattr(model, key)
    }
    return {"_target_": spec["_target_"], "name": spec["name"], "num_classes": outputs, **options}


def _timm_arguments(name: str) -> dict[str, Any]:
    """Those that a folder or a hub's repository gives to its architecture."""
    timm = library_named("timm")
    if name.startswith("local-dir:"):
        return json.loads(Path(name.partition(":")[2], "config.json").read_text("utf-8")).get("model_args") or {}
    if timm.is_model(name):
        return {}
    return timm.models.load_model_config_from_hf(name.partition(":")[2] or f"timm/{name}")[2]
