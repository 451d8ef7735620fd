"""Who is who, and which stay an event belongs to: ids, the stays table, the events and the cohort rules."""

from ispec_tasks._released import keep_names

keep_names(__name__, KeyIndex="cohort.linking.placing", StayFinder="cohort.linking.placing")
