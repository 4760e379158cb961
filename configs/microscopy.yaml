# A drifting stage. Every real change stays in denoised, and the errors keep their sign and units.
version: 1
transform: translation
errors: pixels
sparse: signed
outputs: [aligned, denoised, sparse, mean, mask, report]
