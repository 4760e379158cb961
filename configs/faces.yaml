# Face crops: they shift, turn and zoom, but should keep their proportions.
version: 1
transform: similarity
outputs: [aligned, denoised, sparse, mean, report]
