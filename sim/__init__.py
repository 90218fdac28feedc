"""The virtual network, workloads and the generated city."""
