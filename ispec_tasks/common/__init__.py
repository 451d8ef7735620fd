"""Pieces that every stage uses: errors, files, parallel maps and plain regressions."""
