"""The automatic learner: curves and boosted trees, blended by validation across sites."""
