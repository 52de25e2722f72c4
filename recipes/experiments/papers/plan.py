"""Which experiments run, on what data, and with which arguments."""

from collections.abc import Callable
from contextlib import suppress

from ...data import idx
from ...data.images import download_root
from ...data.tabular.tables import locate
from ...runtime.building import read_group
from ...schemas.common import Papers
from .claims import Paper
from .sources import PAPERS

#: The longest first, so that the workers end at about the same time.
_ORDER = "finite_max", "wgan_images", "nonsmooth_game", "wgan_neural", "conditioning", "dro", "wgan_linear"
_IMAGES = {"mnist": "MNIST", "fashion_mnist": "FashionMNIST"}
#: Those of the coin-betting paper, from the smallest to the largest.
_TABLES = "dna", "pendigits", "letter", "madelon", "protein", "sensit", "gisette"
_SAMPLE = ["data=fashion_sample"]


def chosen_papers(settings: Papers) -> list[Paper]:
    return [paper for paper in PAPERS if not settings.paper or paper.name in settings.paper]


def planned(settings: Papers, say: Callable[[str], None]) -> dict[str, list[str]]:
    """Each experiment's arguments, in the order in which they should start."""
    known = {claim.experiment for paper in PAPERS for claim in paper.claims}
    if strangers := sorted({*settings.always, *settings.shorter} - known):
        raise ValueError(f"always and shorter take the experiments {', '.join(sorted(known))}; got {strangers[0]}")
    wanted = dict.fromkeys(claim.experiment for paper in chosen_papers(settings) for claim in paper.claims)
    names = dict.fromkeys([*(name for name in _ORDER if name in wanted), *wanted])
    is_short = settings.scale == "cpu" and not settings.full
    root = download_root(settings.data.root)
    # A short run asks nothing of the network, and a whole set of images would take dro too long for it.
    is_whole = not is_short and settings.scale != "smoke"
    data = {"dro": _table(settings.data.root or str(root)) if "dro" in names else None}
    if names.keys() & {"finite_max", "wgan_images"} or ("dro" in names and is_whole and not data["dro"]):
        images = _images(settings.data.root, is_whole, say)
        data = {"finite_max": images, "wgan_images": images, "dro": data["dro"] or (images if is_whole else None)}
    data["dro"] = data["dro"] or (["data=synthetic"] if settings.scale == "smoke" else _SAMPLE)
    usual = {"scale": "cpu", "seed": 0, "deterministic": False}
    shared = [f"{key}={settings[key]}" for key, value in usual.items() if settings[key] != value]
    always, shorter = settings.always, settings.shorter if is_short else {}
    return {
        name: [f"experiment={name}", *shared, *(data.get(name) or ()), *always.get(name, ()), *shorter.get(name, ())]
        for name in names
    }


def _table(root: str) -> list[str] | None:
    configs = {config["name"]: config for config in read_group("data")}
    for name in _TABLES:
        with suppress(FileNotFoundError):
            for path in filter(None, (configs[name]["path"], configs[name]["test_path"])):
                locate(path, root)
            return [f"data={name}", f"data.root={root}"]
    return None


def _images(root: str | None, may_download: bool, say: Callable[[str], None]) -> list[str]:
    place = [] if root is None else [f"data.root={root}"]
    for name, dataset in _IMAGES.items():
        if idx.is_present(dataset, root):
            return [f"data={name}", *place]
    if may_download:
        try:
            idx.load("MNIST", root, compact=True)  # Here, since two experiments would download into one folder.
            return ["data=mnist", *place]
        except OSError as error:
            say(f"Note: the shipped sample of Fashion-MNIST stands in. {error}")
    return _SAMPLE
