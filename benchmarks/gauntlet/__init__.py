"""Random batches that mix the troubles of real data, to count wrong results that are called `ok`."""
