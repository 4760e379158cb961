"""The other tools, as whole commands: python -m benchmarks.peers PEER FRAMES OUT TRANSFORM [--despeckle].

Each gets what an informed user would give it, and tfmttp does not get: the true transform group, and a
median filter if there are impulses. The reference is the middle frame, which halves a drift. ECC and
StackReg then go again against the mean of their first result, which has less noise than any frame.
"""

import argparse
import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import cv2
import numpy as np

from tfmttp_cli.solver.geometry.groups import PARAMETERS, nearest

NOT_OFFERED = {("stackreg", "projective")}

Images = list[np.ndarray]
Found = tuple[np.ndarray, Images | None]
"""The matrices from each frame to the output, and the denoised images of a tool that makes them."""


def _two_passes(
    register: Callable[[np.ndarray, np.ndarray, np.ndarray | None], np.ndarray], images: Images
) -> Found:
    """`register(reference, frame, earlier result)` maps the reference's pixels to the frame's."""
    reference = images[len(images) // 2]
    first = [register(reference, image, None) for image in images]
    total = np.zeros_like(reference)
    for image, warp in zip(images, first, strict=True):
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        # Where a frame has no pixels, the reference shows through.
        total += cv2.warpPerspective(
            image, warp, total.shape[::-1], reference.copy(), flags, cv2.BORDER_TRANSPARENT
        )
    mean = total / len(images)
    return np.linalg.pinv(
        [register(mean, image, warp) for image, warp in zip(images, first, strict=True)]
    ), None


def ecc(images: Images, transform: str) -> Found:
    """OpenCV's multi-scale ECC, started by phase correlation. A similarity runs as affine."""
    motions = {
        "translation": cv2.MOTION_TRANSLATION,
        "euclidean": cv2.MOTION_EUCLIDEAN,
        "projective": cv2.MOTION_HOMOGRAPHY,
    }
    settings = cv2.ECCParameters()
    settings.motionType = motions.get(transform, cv2.MOTION_AFFINE)
    settings.nlevels = max(1, int(np.log2(min(images[0].shape) / 24)) + 1)
    taper = cv2.createHanningWindow(images[0].shape[::-1], cv2.CV_32F)
    rows = 3 if transform == "projective" else 2

    def register(reference: np.ndarray, image: np.ndarray, earlier: np.ndarray | None) -> np.ndarray:
        warp = np.eye(3, dtype=np.float32) if earlier is None else earlier.copy()
        with suppress(cv2.error):  # it did not converge, so the start stands
            if earlier is None:
                shift, peak = cv2.phaseCorrelate(reference - reference.mean(), image - image.mean(), taper)
                warp[:2, 2] = shift if peak > 0.1 else 0
                warp[:rows] = cv2.findTransformECCMultiScale(reference, image, warp[:rows].copy(), settings)[
                    1
                ]
            else:  # the single-scale routine ends nearer the truth on noisy frames
                steps = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 30, 1e-6)
                warp[:rows] = cv2.findTransformECC(
                    reference, image, warp[:rows].copy(), settings.motionType, steps, None, 3
                )[1]
        return warp

    return _two_passes(register, images)


def stackreg(images: Images, transform: str) -> Found:
    """pystackreg, which has its own pyramid and takes no start."""
    from pystackreg import StackReg

    modes = {
        "translation": StackReg.TRANSLATION,
        "euclidean": StackReg.RIGID_BODY,
        "similarity": StackReg.SCALED_ROTATION,
        "affine": StackReg.AFFINE,
    }
    tool = StackReg(modes[transform])
    return _two_passes(lambda reference, image, _: tool.register(reference, image), images)


def sift(images: Images, transform: str) -> Found:
    """SIFT with Lowe's ratio test and a robust fit. A frame with too few matches stays where it is."""
    detector = cv2.SIFT_create(nfeatures=3000, contrastThreshold=0.02, enable_precise_upscale=True)
    estimators = {
        "translation": cv2.estimateAffinePartial2D,
        "euclidean": cv2.estimateAffinePartial2D,
        "similarity": cv2.estimateAffinePartial2D,
        "affine": cv2.estimateAffine2D,
        "projective": cv2.findHomography,
    }

    def features(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points, descriptors = detector.detectAndCompute(
            cv2.normalize(image, None, 0, 255, cv2.NORM_MINMAX, cv2.CV_8U), None
        )
        return cv2.KeyPoint_convert(points), descriptors

    anchors, anchor_descriptors = features(images[len(images) // 2])

    def register(image: np.ndarray) -> np.ndarray:
        matrix = np.eye(3)
        points, descriptors = features(image)
        if len(points) < 2 or len(anchors) < 2:
            return matrix
        candidates = cv2.BFMatcher().knnMatch(descriptors, anchor_descriptors, k=2)
        pairs = np.array([(a.queryIdx, a.trainIdx) for a, b in candidates if a.distance < 0.8 * b.distance])
        if len(pairs) >= 4:
            fit, _ = estimators[transform](
                points[pairs[:, 0]], anchors[pairs[:, 1]], method=cv2.RANSAC, ransacReprojThreshold=2
            )
            if fit is not None and abs(np.linalg.det(fit[:2, :2])) > 0.01:
                matrix[: len(fit)] = fit
        return matrix

    matrices = np.array([register(image) for image in images])
    return nearest(matrices, PARAMETERS[transform], images[0].shape[::-1]), None


def rasl(images: Images, transform: str) -> Found:
    """The `rasl` package, on a window that leaves room to move. Its cap of 1000 steps would take hours."""
    import rasl as package

    group = getattr(
        package.tform, {"translation": "Translate"}.get(transform, transform.title()) + "Transform"
    )
    images = [image.astype(float) for image in images]
    border = max(5, min(images[0].shape) // 10)
    windows = [group().inset(image.shape, border) for image in images]
    low_rank, sparse, warps, _ = package.rasl(images, windows, maxiter=30)
    # Its layers come back in units of their own; L + S is the warped frame, which gives the gain.
    denoised = [
        clean * np.linalg.norm(warp.imtransform(image)) / np.linalg.norm(clean + errors)
        for image, clean, errors, warp in zip(images, low_rank, sparse, warps, strict=True)
    ]
    return np.linalg.pinv([warp.params for warp in warps]), denoised


PEERS = {"ecc": ecc, "stackreg": stackreg, "sift": sift, "rasl": rasl}


def run_peer(peer: str, folder: Path, out: Path, transform: str, despeckle: bool) -> None:
    """Read the frames, align them, and write a run that `tfmttp score` can read."""
    paths = sorted(folder.glob("*.png"))
    frames = [cv2.imread(path, cv2.IMREAD_UNCHANGED) for path in paths]
    colour, dtype = frames[0].ndim == 3, frames[0].dtype
    greys = (cv2.cvtColor(frame, cv2.COLOR_BGR2GRAY) if colour else frame for frame in frames)
    images = [(cv2.medianBlur(grey, 3) if despeckle else grey).astype(np.float32) for grey in greys]
    matrices, denoised = PEERS[peer](images, transform)
    height, width = images[0].shape
    (out / "aligned").mkdir(parents=True)
    for path, frame, matrix in zip(paths, frames, matrices, strict=True):
        aligned = cv2.warpPerspective(frame, matrix, (width, height), flags=cv2.INTER_CUBIC)
        cv2.imwrite(out / "aligned" / path.name, aligned)
    if denoised and not colour:
        (out / "denoised").mkdir()
        for path, image in zip(paths, denoised, strict=True):
            cv2.imwrite(
                out / "denoised" / path.name, image.round().clip(0, np.iinfo(dtype).max).astype(dtype)
            )
    document = {
        "format": "tfmttp-transforms",
        "version": 1,
        "output_size": {"width": width, "height": height},
        "images": [
            {"name": path.name, "output": path.name, "matrix": matrix.tolist()}
            for path, matrix in zip(paths, matrices, strict=True)
        ],
    }
    (out / "transforms.json").write_text(json.dumps(document))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peer", choices=PEERS)
    parser.add_argument("folder", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("transform", choices=PARAMETERS)
    parser.add_argument("--despeckle", action="store_true")
    run_peer(**vars(parser.parse_args()))
