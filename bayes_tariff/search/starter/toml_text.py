"""Values, keys and comments, as TOML writes them."""

import datetime
import json
import re
import textwrap


def toml(value: object) -> str:
    """Text, numbers and truth values are the same in JSON and TOML."""
    if isinstance(value, dict):
        pairs = ", ".join(f"{toml_key(key)} = {toml(own)}" for key, own in value.items())
        return f"{{ {pairs} }}" if pairs else "{}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml, value))}]"
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    if isinstance(value, str) and '"' in value and "'" not in value and value.isprintable():
        return f"'{value}'"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def toml_key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else toml(name)


def comment(text: str) -> str:
    printable = "".join(x if x.isprintable() else " " for x in text)
    return textwrap.fill(
        printable, 100, initial_indent="# ", subsequent_indent="# ", break_on_hyphens=False
    )
