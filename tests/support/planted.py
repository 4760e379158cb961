"""Batches with planted motion and damage."""

from scipy import ndimage
from skimage import data

from tfmttp_cli.synthetic.batch import Batch
from tfmttp_cli.synthetic.recipe import Recipe

PICTURE = ndimage.gaussian_filter(data.camera(), 1)[::2, ::2]


def make(picture=PICTURE, **recipe):
    return Batch([picture], Recipe(**{"frames": 10, "size": (96, 80), "noise": 0.01} | recipe))
