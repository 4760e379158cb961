# Hand-held photographs, cropped to what all of them show. The median drops passers-by.
version: 1
transform: projective
canvas: common
outputs: [aligned, mean, median, report]
