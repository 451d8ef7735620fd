"""Speed, accuracy and results, each beside a peer or a baseline. `make bench` and `make results` run them."""

import ispec_flows
