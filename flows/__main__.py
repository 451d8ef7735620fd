from ispec_flows.cli import main

main()
