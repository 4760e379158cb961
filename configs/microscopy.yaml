# A drifting stage. The errors keep their sign and units, so they can be measured.
version: 1
transform: translation
sparse: signed
outputs: [aligned, denoised, sparse, mean, mask, report]
