"""From what a search found, and what the user knows, to the marks on a legal graph."""

from ispec_tasks._released import keep_names

keep_names(__name__, Findings="discovery.orientation.findings")
