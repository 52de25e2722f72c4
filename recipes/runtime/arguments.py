"""The command line: taking paths and names as they were typed, and saying which key was mistyped."""

import re
from collections.abc import Sequence

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from ..schemas import all_keys, schema_of, text_keys
from ..schemas.arguments import Arguments
from ..schemas.section import nearest
from .building import read_group

_ASSIGNMENT = re.compile(r"(\+{0,2}[\w.]+)=(.+)", re.DOTALL)


def as_typed(arguments: Sequence[str]) -> list[str]:
    """With quotes around each value that Hydra's grammar would refuse, and each path that it would read otherwise."""
    sweep = any(each in ("-m", "--multirun") or each.upper() == "HYDRA.MODE=MULTIRUN" for each in arguments)
    return [
        _with_quotes(_settable(parts[1]), parts[2], sweep) if (parts := _ASSIGNMENT.fullmatch(each)) else each
        for each in arguments
    ]


def _settable(key: str) -> str:
    """Hydra refuses to add a key that the config has. A later release may have it, and the command must still work."""
    is_plain_key = any(key == f"+{name}" and not declared.kind.is_group for name, declared in all_keys())
    return f"+{key}" if is_plain_key else key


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


def error_message(error: Exception, arguments: Sequence[str]) -> str:
    """Hydra advises a ``+`` for any key that a config lacks. This does so only where something would read it."""
    lacking = re.match(r"Could not override '(.*)'\.\nTo append to your config use (.*)", str(error))
    chosen = [each.removeprefix("experiment=") for each in arguments if each.startswith("experiment=")]
    name = chosen[-1].split(",")[0] if chosen else "adversarial_training"
    config = next((each for each in read_group("experiment") if each["experiment"] == name), None)
    if group := re.match(r"Could not override '(.*)'\. No match in the defaults list", str(error)):
        own = [key for key, _ in schema_of(config or {}).every_key() if key.startswith(f"{group[1]}.")]
        return f"{name} has no choice of {group[1]}" + (f"; it takes {', '.join(own[:3])}" if own else "")
    if not (lacking and config):
        return str(error)
    key = lacking[1]
    entry = key.split(".")[1] if "." in key else "NAME"
    known = {each.replace("NAME", entry): declared for each, declared in schema_of(config).every_key()}
    passed_on = {each.rpartition(".")[0] for each in known if issubclass(vars(known[each])["section"], Arguments)}
    hint = nearest(key, list(known))
    if key in known or (not hint and any(key.startswith(f"{parent}.") for parent in passed_on)):
        return f"the config does not have {key} yet; add it with {lacking[2]}"
    return f"{key} is not a key of {name}{hint}"
