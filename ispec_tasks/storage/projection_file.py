"""Until model_folder.py imports these from ispec_tasks.fitting."""

from ispec_tasks.fitting import SavedProjection, restore_projection, save_projection

__all__ = ["SavedProjection", "restore_projection", "save_projection"]
