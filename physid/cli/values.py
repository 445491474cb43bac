"""The values of options that several verbs have."""

import re

from physid.errors import OptionError


def pairs(option: str, texts: list[str]) -> dict[str, str]:
    """From "a=1,b=2". A comma that no "name=" follows belongs to the value."""
    items = [item for text in texts for item in re.split(r",(?=[^,=]+=)", text)]
    if odd := [item for item in items if "=" not in item]:
        raise OptionError(f"{option} takes NAME=VALUE, not {odd[0]!r}.")
    return {name.strip(): value.strip() for name, _, value in (item.partition("=") for item in items)}


def initial_values(texts: list[str] | None) -> float | dict[str, float] | None:
    if texts is None:
        return None
    try:
        if len(texts) == 1 and "=" not in texts[0]:
            return float(texts[0])
        return {name: float(value) for name, value in pairs("--x0", texts).items()}
    except ValueError:
        raise OptionError(f"--x0 takes numbers, as in v=0,i=1.5, or one for all, not {' '.join(texts)!r}.") from None
