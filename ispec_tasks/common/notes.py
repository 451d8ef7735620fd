"""A remark for the user that programs can tell from others without reading its words."""

from enum import Enum, auto

from ispec_tasks.common.findings import Finding, Kind


class Topic(Enum):
    REPAIRED_GRAPH = auto()
    CONTRADICTED_KNOWLEDGE = auto()
    SEEN_IN_TRAINING = auto()


class Note(Finding):
    def __init__(self, text: str, topic: Topic) -> None:
        super().__init__(text, Kind.SEEN_IN_TRAINING if topic is Topic.SEEN_IN_TRAINING else Kind.READING)
        self.topic = topic


def is_about(note: str, topic: Topic) -> bool:
    if topic is Topic.SEEN_IN_TRAINING:
        return isinstance(note, Finding) and note.kind is Kind.SEEN_IN_TRAINING
    return isinstance(note, Note) and note.topic is topic
