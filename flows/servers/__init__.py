"""The servers and clusters that a flow starts or joins."""
