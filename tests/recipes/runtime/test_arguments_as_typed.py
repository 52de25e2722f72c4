import pytest
from helpers.generating import examples
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import example, given
from hypothesis import strategies as st
from torch_minimax.recipes.runtime.arguments import as_typed


def parsed(*arguments):
    return OverridesParser.create().parse_override(as_typed(arguments)[-1])


@examples(60)
@given(st.text("ab1_0e.-=é漢 ,()[]:/+@#&%'", min_size=1).filter(lambda text: text == text.strip() and text[0] != "'"))
@example("epoch=6-step=70.ckpt")
@example("2024_01_15")
@example("true")
@example("my runs (old)/résultats, 1")
def test_a_path_arrives_as_typed(path):
    argument = f"data.root={path}"
    assert parsed(argument).value() == path and as_typed(as_typed([argument])) == as_typed([argument])


def test_hydras_own_syntax_still_holds():
    for argument in ("out_dir=null", "run='a b'", r"weights=a\=b", "out_dir=r/${seed}", "seed=1,2", "method=[a,b]"):
        assert as_typed([argument]) == [argument]
    assert as_typed(["-m", "run=2024_01,é,b"])[1] == "run='2024_01','é',b"
    with pytest.raises(SystemExit, match="in quotes"):
        as_typed(["classes=[café,thé]"])
