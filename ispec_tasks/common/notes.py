"""A remark for the user that programs can tell from others without reading its words."""

from __future__ import annotations

from enum import Enum, auto


class Topic(Enum):
    OTHER = auto()
    REPAIRED_GRAPH = auto()
    CONTRADICTED_KNOWLEDGE = auto()
    SEEN_IN_TRAINING = auto()


class Note(str):
    """It is its own text, so that `notes` stays a list of strings for whoever only prints them."""

    topic: Topic
    brief: str  # what a terminal shows of a long one

    def __new__(cls, text: str, topic: Topic = Topic.OTHER, brief: str = "") -> Note:
        note = super().__new__(cls, text)
        note.topic, note.brief = topic, brief or text
        return note


def is_about(note: str, topic: Topic) -> bool:
    return isinstance(note, Note) and note.topic is topic


def brief_of(note: str) -> str:
    return note.brief if isinstance(note, Note) else note
