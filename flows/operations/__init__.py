"""Retraining on a schedule: its timetable, journal, health and notices."""
