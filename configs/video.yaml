# Steadying a clip, without the cost of the split.
version: 1
transform: similarity
outputs: [aligned, report]
