import numpy as np
import pytest
from skimage import data

from tfmttp_cli.solver.geometry.groups import scaling, translation
from tfmttp_cli.synthetic.batch import Batch
from tfmttp_cli.synthetic.recipe import Recipe
from tfmttp_cli.synthetic.scoring import Scorer

BATCH = Batch([data.camera()[::4, ::4]], Recipe(frames=7, transform="projective"))
CLEAN = [BATCH.clean(index) for index in range(7)]
POSES = [np.eye(3), scaling(0.01), np.array([[0, -1.2, 300], [0.9, 0.1, -40], [1e-3, -5e-4, 1]])]


@pytest.mark.parametrize("pose", POSES)
def test_misplaced_frames_are_measured_whatever_the_common_pose(pose):
    found = BATCH.matrices.copy()
    found[0] = translation(0.3, 0.4) @ found[0]
    found[4] = translation(-90, 0) @ found[4]
    errors = Scorer(pose @ found, BATCH.matrices, BATCH.size).pixel_errors()
    assert errors == pytest.approx([0.5, 0, 0, 0, 90, 0, 0], abs=1e-6)


def test_reconstruction_error_is_relative_and_follows_the_runs_canvas():
    scorer = Scorer(translation(-10, -20) @ BATCH.matrices, BATCH.matrices, BATCH.size)
    cropped = [image[20:, 10:] for image in CLEAN]
    assert scorer.reconstruction_error(cropped, CLEAN) < 1e-5
    assert scorer.reconstruction_error([1.1 * image for image in cropped], CLEAN) == pytest.approx(
        0.1, abs=1e-4
    )


def test_pixels_that_a_frame_never_saw_do_not_count():
    true = np.array([translation(30, 0)] * 7)
    blanked = np.array(CLEAN)
    blanked[:, :, :30] = 0
    assert Scorer(true, true, BATCH.size).reconstruction_error(blanked, CLEAN) < 1e-5


def test_a_canvas_that_misses_the_truth_has_no_reconstruction_error():
    scorer = Scorer(translation(500, 0) @ BATCH.matrices, BATCH.matrices, BATCH.size)
    assert np.isnan(scorer.reconstruction_error(CLEAN, CLEAN))
