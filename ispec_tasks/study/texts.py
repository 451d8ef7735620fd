"""The short forms in which people write names and lists of names."""

from typing import Annotated, Any

from pydantic import BeforeValidator


def _as_text(value: Any) -> Any:
    """YAML reads `1` and `true` as a number and a flag even where a label is meant."""
    return str(value).lower() if isinstance(value, bool | int | float) else value


def as_list(value: Any) -> Any:
    """One value stands for a list of one, and nothing for an empty list."""
    if value is None:
        return ()
    return (value,) if isinstance(value, str | int | float) else value


def by_name(value: Any) -> Any:
    """A list of names, some with settings, as a mapping.

    >>> by_name(["sex", {"age": [65]}])
    {'sex': None, 'age': [65]}
    """
    if not isinstance(as_list(value), list | tuple):
        return value
    named: dict[Any, Any] = {}
    for item in as_list(value):
        named.update(item if isinstance(item, dict) else {str(item): None})
    return named


Text = Annotated[str, BeforeValidator(_as_text)]
Texts = Annotated[tuple[Text, ...], BeforeValidator(as_list)]
