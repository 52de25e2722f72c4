"""The keys of every experiment, and of those that compare algorithms."""

from collections.abc import Iterator, Mapping
from typing import Any

from ..runtime.methods import chosen_methods
from .arguments import OURS, Factory, Target
from .kinds import COUNT, FLAG, NAME, NON_NEGATIVE, PATH, AnyNumberOf, ByName, ListOf, Maybe, OneOf, Text, Whole
from .section import Key, Of, OnResume, Section

SCALES = ("smoke", "cpu", "paper")
PAPERS = ("egda", "single_loop", "coin_betting", "best_response", "foam")
_COMMAND = OnResume.OF_THE_COMMAND
_STAND_INS = {
    "fashion_sample": "the shipped sample of 5,000 images. Give data=fashion_mnist or data=mnist for a whole set",
    "synthetic": "generated rows. Give a set of the paper's, such as data=dna or data=mnist",
}


class Settings(Section):
    """Every experiment"""

    #: Whether a finished run can be resumed although it has no checkpoints.
    keeps_runs_inside = False

    experiment = Key(NAME, "which one runs; `--help` lists them")
    description = Key(Text("a text"), "its line in `--help`", "", _COMMAND)
    recipe = Key(NAME, "the import path of the function that runs it", None)
    scale = Key(
        OneOf(*SCALES),
        "seconds; minutes for each method; the published size. It does not choose the data",
        "cpu",
    )
    seed = Key(Whole(0), "the same seed gives the same numbers on the same CPU and thread count")
    deterministic = Key(
        FLAG,
        "use only kernels that repeat exactly, on a GPU too, or else raise",
        False,
        OnResume.MAY_CHANGE,
    )
    out_dir = Key(Maybe(PATH), "the run's folder; null: `runs/<experiment>/<time>`", resume=_COMMAND)
    resume = Key(FLAG, "go on from the last whole epoch in `out_dir`, or in the latest run", resume=_COMMAND)
    overwrite = Key(FLAG, "replace the run that `out_dir` holds", resume=_COMMAND)
    redraw = Key(FLAG, "only draw the figures in `out_dir` again, from their CSV files", False)
    progress = Key(FLAG, "show progress bars", True, _COMMAND)

    def idle(self) -> Iterator[str]:
        """Dotted keys that are declared, but that the other settings leave without an effect."""
        return iter(())

    def notes(self) -> Iterator[str]:
        """What a user could mistake about these settings."""
        data = self.get("data") or {}
        if self.scale == "paper" and not data.get("path") and (stand_in := _STAND_INS.get(data.get("name", ""))):
            yield f"scale=paper sets the sizes and not the data, which is still {stand_in}"


class Report(Settings):
    """`report`"""

    run = Key(Maybe(PATH), "a run, a sweep or any folder of runs. The report goes there, unless you give `out_dir`")

    def check(self) -> None:
        if self.run is None:
            raise ValueError("experiment=report needs run=FOLDER: a run, a sweep or any folder of runs")


class DataFolder(Section):
    root = Key(
        Maybe(PATH),
        "a folder with MNIST, Fashion-MNIST or LIBSVM's tables; null: where they are downloaded to",
        resume=OnResume.MAY_MOVE,
    )


class Papers(Settings):
    """`papers`"""

    keeps_runs_inside = True

    paper = Key(AnyNumberOf(OneOf(*PAPERS)), "null: all five, and `wgan_images`", resume=OnResume.MAY_CHANGE)
    full = Key(FLAG, "take each experiment's own sizes, which are those of the manual's figures")
    data = Key(Of(DataFolder), "where real data is looked for")
    workers = Key(Maybe(COUNT), "experiments at a time; null: one for each core, and at most four", resume=_COMMAND)
    always = Key(ByName(ListOf(Text("an argument"))), "arguments for each experiment")
    shorter = Key(ByName(ListOf(Text("an argument"))), "those that follow at `scale=cpu`, unless `full`")


class Seeded(Section):
    """For experiments that repeat over seeds."""

    seeds = Key(COUNT, "how many run, counting up from `seed`", 1, OnResume.MAY_CHANGE)


class MethodSettings(Target):
    """Any other key is an argument of the pair."""

    name = Key(Maybe(NAME), "what results call the method of `algorithm`", None)
    algorithm = Key(Maybe(NAME), "the config in `conf/algorithm/` that an entry of `methods` starts from", None)
    lr = Key(Maybe(NON_NEGATIVE), "the primal's step size; null: tuned or set as for the other methods", None)
    dual_lr = Key(Maybe(NON_NEGATIVE), "the dual's, likewise", None)
    base = Key(Maybe(Of(Factory)), "the base optimizer", None)
    paper_steps = Key(FLAG, "in `dro`: take the paper's step sizes, not the grid's", False)

    @classmethod
    def variant(cls, given: Mapping[str, Any]) -> Any:
        return _OurMethod if str(given.get("_target_") or OURS).startswith(OURS) else MethodSettings

    @classmethod
    def variants(cls) -> list[type[Section]]:
        return [_OurMethod]


class _OurMethod(MethodSettings):
    dual_first = Key(FLAG, "for alternating methods: the dual steps first", False)
    linear_dual = Key(FLAG, "for EGDA: the objective is linear in the dual", False)

    def _takes(self, name: str, wanted: type) -> bool:
        return True


class Comparison(Settings):
    """Experiments that compare algorithms"""

    method = Key(AnyNumberOf(NAME), "what runs: names in `methods` or `conf/algorithm/`", resume=OnResume.MAY_CHANGE)
    methods = Key(ByName(Maybe(Of(MethodSettings))), "each method's settings in this experiment")
    algorithm = Key(Maybe(Of(MethodSettings)), "one more method, as in `algorithm=extragradient`", None)
    tuned = Key(
        Maybe(ByName(Of(MethodSettings))),
        "settings that were found by a search. The experiment's `lr` and `dual_lr` replace them, and `methods` both",
        None,
    )

    def check(self) -> None:
        super().check()
        chosen_methods(self)

    def idle(self) -> Iterator[str]:
        names = {method.name for method in chosen_methods(self)} & {*self.method}
        yield from (f"methods.{name}" for name in self.methods if name not in names)
        yield from (f"tuned.{name}" for name in self.tuned or () if name not in {*names, *self.methods, "gda"})
