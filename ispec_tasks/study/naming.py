"""A study's name is free text. These are its forms for a registry and for a file system."""

import hashlib
import re
import unicodedata

from ispec_tasks.study.schema import Study

_LONGEST = 120  # bytes, which leaves room for a suffix in a file name


def _is_kept(character: str) -> bool:
    return character in "_-" or unicodedata.category(character)[0] in "LMN"


def is_model_name(name: str) -> bool:
    return bool(name) and all(map(_is_kept, name))


def with_digest(stem: str, name: str) -> str:
    shortened = stem.encode()[:_LONGEST].decode(errors="ignore")
    return f"{shortened}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def slug(name: str) -> str:
    """Letters of any script stay, and each run of other characters becomes an underscore.

    >>> slug("ICU mortality (v2)"), slug("死亡率")
    ('ICU_mortality_v2_', '死亡率')
    """
    name = unicodedata.normalize("NFC", name)
    kept = re.sub(" +", "_", "".join(character if _is_kept(character) else " " for character in name))
    loses_symbols = any(not character.isascii() and not _is_kept(character) for character in name)
    return with_digest(kept, name) if loses_symbols or len(kept.encode()) > _LONGEST else kept


def released_slug(name: str) -> str:
    """As format 1 made it, so that its stores are still found."""
    return re.sub(r"[^\w-]+", "_", name, flags=re.ASCII)


def model_name(study: Study) -> str:
    """The name that it asks for in the registry."""
    return study.retraining.model or slug(study.name)


def study_key(study: Study) -> str:
    """Different for any two studies, unless they name one model. It needs no store to be reachable."""
    name = study.retraining.model or study.name
    return name if slug(name) == name else with_digest(slug(name), name)


def folder_name(study: Study) -> str:
    name = study.name.replace("/", "_")
    is_safe = name.strip(". ") and name.isprintable() and len(name.encode()) <= _LONGEST
    return name if is_safe else with_digest(slug(name), study.name)
