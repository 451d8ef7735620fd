"""FCI: start with every pair joined, and remove each edge that some other variables explain away."""

from ispec_tasks._released import keep_names

keep_names(__name__, fci="discovery.fci.search", search_by_tests="discovery.fci.search")
