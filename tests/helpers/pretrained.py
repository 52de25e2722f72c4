"""Tiny stand-ins for each library's pretrained models. Each gives its name, and a function from a picture to logits."""

import json

from safetensors.torch import save_file

NAMES = ["red fox", "tabby, tabby cat", "crane"]


def of_timm(folder, monkeypatch, mode="RGB"):
    import timm

    config = {"input_size": [3, 32, 32], "mean": [0.2, 0.4, 0.6], "std": [0.3, 0.2, 0.1], "crop_pct": 0.8}
    config |= {"input_size": [1, 32, 32], "mean": [0.2], "std": [0.3]} if mode == "L" else {}
    model = timm.create_model("test_resnet", num_classes=3, in_chans=len(mode)).eval()
    folder.mkdir()
    save_file(model.state_dict(), folder / "model.safetensors")
    described = {"architecture": "test_resnet", "num_classes": 3, "label_names": NAMES}
    described["model_args"] = {"in_chans": len(mode)}
    (folder / "config.json").write_text(json.dumps(described | {"pretrained_cfg": config}))
    transform = timm.data.create_transform(**config, interpolation="bicubic")
    return f"'{folder}'", lambda image: model(transform(image.convert(mode))[None])


def grey_of_timm(folder, monkeypatch):
    return of_timm(folder, monkeypatch, "L")


def of_hugging_face(folder, monkeypatch):
    from transformers import MobileViTImageProcessor, ResNetConfig, ResNetForImageClassification

    config = ResNetConfig(embedding_size=4, hidden_sizes=[8], depths=[1], id2label=dict(enumerate(NAMES)))
    (model := ResNetForImageClassification(config).eval()).save_pretrained(folder)
    (
        processor := MobileViTImageProcessor(size={"shortest_edge": 30}, crop_size={"height": 24, "width": 24})
    ).save_pretrained(folder)
    return f"'{folder}'", lambda image: model(**processor(image, return_tensors="pt")).logits


def of_torchvision(folder, monkeypatch):
    from torchvision import models

    model, weights = models.squeezenet1_1().eval(), models.SqueezeNet1_1_Weights.DEFAULT
    monkeypatch.setattr(models.WeightsEnum, "get_state_dict", lambda *args, **options: model.state_dict())
    return "torchvision/squeezenet1_1", lambda image: model(weights.transforms()(image)[None])
