"""Taking paths and names on the command line as they were typed."""

import re
from collections.abc import Sequence

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from ..schemas import text_keys

_ASSIGNMENT = re.compile(r"(\+{0,2}[\w.]+)=(.+)", re.DOTALL)


def as_typed(arguments: Sequence[str]) -> list[str]:
    """With quotes around each value that Hydra's grammar would refuse, and each path that it would read otherwise."""
    sweep = any(each in ("-m", "--multirun") or each.upper() == "HYDRA.MODE=MULTIRUN" for each in arguments)
    return [
        _with_quotes(parts[1], parts[2], sweep) if (parts := _ASSIGNMENT.fullmatch(each)) else each
        for each in arguments
    ]


def _with_quotes(key: str, value: str, sweep: bool) -> str:
    is_path = key.lstrip("+") in text_keys()
    if sweep and "," in value and value[0] not in "[{'\"" and "(" not in value and "${" not in value:
        return f"{key}={','.join(_with_quotes(key, each, False).partition('=')[2] for each in value.split(','))}"
    try:
        parsed = OverridesParser.create().parse_override(f"{key}={value}")
        several = parsed.is_sweep_override()
        fits = not is_path or (sweep if several else isinstance(parsed.value(), (str, type(None))))
    except HydraException:
        if value[0] in "[{" and not is_path and not value.isascii():
            raise SystemExit(f"torch-minimax: in {key}={value}, put each name in quotes: \"{key}=['é',...]\"") from None
        fits = not is_path and value[0] in "[{'\""  # Hydra says what is wrong with it
    return f"{key}={value if fits else QuotedString(value, Quote.single).with_quotes()}"
