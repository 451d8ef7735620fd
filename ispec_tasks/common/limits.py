"""Sizes past which ispec refuses at once, rather than running out of time or memory later."""

MAX_COLUMNS = 20_000  # in one file, used or not
MAX_VARIABLES = 500  # in one study or graph
MAX_LEVELS = 200  # of one categorical feature
MAX_ENCODED_COLUMNS = 2_000  # once each category is expanded into indicators
MAX_SITES = 5_000
MAX_ARCHIVE_MEMBERS = 2_000_000
MAX_EXPANSION_RATIO = 200  # unpacked bytes for each packed byte...
FREE_EXPANSION_BYTES = 256 * 2**20  # ...beyond this allowance
MAX_STUDY_BYTES = 2**20
MAX_STUDY_VALUES = 100_000  # once YAML aliases are expanded
MAX_STUDY_DEPTH = 20

# A level or a site with fewer rows than this would describe individual patients.
SMALLEST_GROUP = 5
