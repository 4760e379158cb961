"""Where and when a run does its work: the plan, memory, threads, a cluster and resuming."""
