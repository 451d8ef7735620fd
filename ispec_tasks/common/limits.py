"""Sizes past which ispec refuses at once, rather than running out of time or memory later."""

MAX_COLUMNS = 20_000  # in one file, used or not
MAX_VARIABLES = 500  # in one study or graph
MAX_LEVELS = 200  # of one categorical feature
MAX_ENCODED_COLUMNS = 2_000  # once each category is expanded into indicators
MAX_SITES = 5_000  # above the hospitals of any one registry
MAX_PREDICTIONS = 20_000_000  # that an early-warning study makes from its stays
MAX_ARCHIVE_MEMBERS = 2_000_000  # PhysioNet has a file for each stay
MAX_EXPANSION_RATIO = 200  # unpacked bytes for each packed byte...
FREE_EXPANSION_BYTES = 256 * 2**20  # ...beyond this allowance

# Fewer patients than this show no pattern. It is also the least, and the default, of `min_patients`.
SMALLEST_GROUP = 5
# With fewer patients than this, a column has no distribution to learn or to compare. Whether a site is big enough
# for a model to be judged there depends on its outcomes, and is `OutcomeKind.sites_to_judge`.
ENOUGH_TO_DESCRIBE = 20
MOST_SITES_SHOWN = 40  # the largest, on a page or in a plot; metrics.csv has all


def is_mostly_lost(n_lost: int, n_cells: int) -> bool:
    """With so many cells unreadable or out of range, a column is not what the study expects, and scoring refuses it."""
    return n_lost > max(n_cells / 2, 10)
