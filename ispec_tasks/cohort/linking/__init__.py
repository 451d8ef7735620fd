"""Who is who, and which stay an event belongs to: ids, the stays table, the events and the cohort rules."""
