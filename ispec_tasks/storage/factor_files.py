"""Until model_folder.py imports these from ispec_tasks.fitting."""

from ispec_tasks.fitting import SavedFactor, restore_factor, save_factor

__all__ = ["SavedFactor", "restore_factor", "save_factor"]
